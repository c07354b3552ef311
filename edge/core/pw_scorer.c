/* From a sample to a score: everything with state around the networks. It mirrors edge/engines/reference.py. */
#include "pw_internal.h"

#define BRIDGE 3 /* a tag that was missing for longer comes back without a jump: its history moves to meet it */
#define GUESS_PASSES 4

typedef struct {
    uint32_t waiting;    /* samples towards the window's next row */
    uint32_t filled;     /* rows of the window, until it is full */
    uint32_t next_row;   /* of the window's ring; once that is full, its oldest row */
    uint32_t unfiltered; /* the newest row of the filter's ring */
} counters;

typedef char counters_fit_their_room[sizeof(counters) == PW_COUNTER_BYTES ? 1 : -1];

/* A member and its state, which lies in the arena in this order. */
typedef struct {
    pw_member is;
    counters *at;
    double *sums;  /* of the waiting samples */
    float *last;   /* each tag's latest value, real or guessed */
    float *filter; /* a ring of filter_rows rows */
    float *window; /* a ring of `rows` rows */
    float *smoothed, *baselines; /* these two lie with those of the other members */
    uint32_t width, rows;
} member_state;

static uint32_t baseline_count(const pw_band *band) { return band->follow > 0 ? band->count : 0; }

static void locate(member_state *member, const pw_member_record *record, uint8_t *state)
{
    pw_member_view(&member->is, record);
    member->width = record->width;
    member->rows = pw_nodes(member->is.network)->rows;
    member->at = (counters *)state;
    member->sums = (double *)(member->at + 1);
    member->last = (float *)(member->sums + member->is.sums);
    member->filter = member->last + member->width;
    member->window = member->filter + member->is.filter_rows * member->width;
}

/* Step through the members, starting from one whose `at` is NULL. False after the last. */
static bool next_member(member_state *member, const pw_scorer *scorer, const pw_pack *pack)
{
    if (!member->at) {
        member->smoothed = scorer->evidence;
        member->baselines = scorer->baselines;
        locate(member, pack->members, scorer->members);
        return true;
    }
    if ((const void *)member->is.next == pack->fuse) return false;
    for (const pw_band *band = member->is.bands; band < member->is.bands_end; band++) {
        member->smoothed += band->count;
        member->baselines += baseline_count(band);
    }
    locate(member, member->is.next, (uint8_t *)member->at + pw_member_state_size(&member->is));
    return true;
}

void pw_scorer_skip(pw_scorer *scorer, const pw_pack *pack, uint32_t samples)
{
    scorer->lost = samples < PW_LONG_GAP - scorer->lost ? scorer->lost + samples : PW_LONG_GAP;
    if (scorer->lost == PW_LONG_GAP) memset(scorer->absent, BRIDGE + 1, pack->model->tags); /* too long for a line */
}

void pw_scorer_restart(pw_scorer *scorer, const pw_pack *pack)
{
    memset(scorer->members, 0, pack->member_bytes);
    pw_scorer_skip(scorer, pack,
                   PW_LONG_GAP); /* no tag has been seen yet, so each one's first value fills its history */
    scorer->cold = pack->warm_up;
    member_state member;
    for (member.at = NULL; next_member(&member, scorer, pack);) {
        float *smoothed = member.smoothed;
        for (const pw_band *band = member.is.bands; band < member.is.bands_end; band++)
            for (uint32_t i = 0; i < band->count; i++) *smoothed++ = band->rest;
    }
}

bool pw_baselines_check(const pw_pack *pack, const void *baselines)
{
    pw_member member;
    uint32_t next = 0;
    for (member.next = pack->members; (const void *)member.next != pack->fuse;) {
        pw_member_view(&member, member.next);
        for (const pw_band *band = member.bands; band < member.bands_end; band++) {
            for (uint32_t i = 0; i < baseline_count(band); i++) {
                float value = pw_unaligned_float(baselines, next++);
                if (!(band->least <= value && value <= band->most)) return false;
            }
        }
    }
    return true;
}

static float clip(float value, float low, float high) { return value < low ? low : value < high ? value : high; }

void pw_scorer_set(pw_scorer *scorer, const pw_pack *pack, uint32_t tag, double value)
{
    const pw_tag *stored = pack->tags + tag;
    float scaled = (float)((value - pw_double(&stored->centre)) / pw_double(&stored->scale));
    scorer->scaled[tag] = pw_finite(value) ? clip(scaled, -PW_SAMPLE_LIMIT, PW_SAMPLE_LIMIT) : NAN;
}

static void move_history(const member_state *member, uint32_t col, float shift)
{
    /* The window follows the filter's ring. */
    for (size_t row = 0; row < member->is.filter_rows + member->rows; row++)
        member->filter[row * member->width + col] += shift;
    if (member->is.sums) member->sums[col] += (double)shift * member->at->waiting;
}

/* Bring `last` one of `steps` towards the sample. Returns how many of the member's tags are missing. */
static uint32_t take_sample(const member_state *member, const pw_scorer *scorer, uint32_t steps)
{
    uint32_t missing = 0;
    for (uint32_t col = 0; col < member->width; col++) {
        uint32_t tag = member->is.tags[col];
        float value = scorer->scaled[tag];
        if (isnan(value)) {
            missing++;
            continue;
        }
        float way = value - member->last[col];
        if (scorer->absent[tag] > BRIDGE) move_history(member, col, way);
        member->last[col] = steps == 1 || scorer->absent[tag] > BRIDGE ? value : member->last[col] + way / (float)steps;
    }
    return missing;
}

/* Filter and decimate `last` into `row`. Returns whether that completes a row of the window. */
static bool make_row(const member_state *member, const pw_kernels *kernels, float *row)
{
    counters *at = member->at;
    uint32_t width = member->width, decimate = member->is.record->decimate;
    if (member->is.filter_rows) {
        at->unfiltered = (at->unfiltered + 1) & (member->is.filter_rows - 1);
        memcpy(member->filter + at->unfiltered * width, member->last, width * sizeof(float));
        kernels->filter(&member->is, member->filter, at->unfiltered, row);
    } else {
        memcpy(row, member->last, width * sizeof(float));
    }
    for (uint32_t col = 0; col < member->is.sums; col++) member->sums[col] += (double)row[col];
    if (++at->waiting < decimate) return false;
    at->waiting = 0;
    for (uint32_t col = 0; col < member->is.sums; col++) {
        row[col] = (float)(member->sums[col] / decimate);
        member->sums[col] = 0;
    }
    return true;
}

static const float *run_window(const member_state *member, const pw_scorer *scorer)
{
    float *input = scorer->scratch + pw_nodes(member->is.network)->place;
    uint32_t newer = member->at->next_row * member->width, older = member->rows * member->width - newer;
    memcpy(input, member->window + newer, older * sizeof(float));
    memcpy(input + older, member->window, newer * sizeof(float));
    return scorer->kernels->run(member->is.network, scorer->scratch);
}

/* Replace missing tags in the newest row by the network's guess, in turns, so that related tags settle. */
static void guess(const member_state *member, const pw_scorer *scorer, const pw_tag *tags, float *row, uint32_t missing)
{
    uint32_t passes = missing < GUESS_PASSES ? missing : GUESS_PASSES;
    for (uint32_t turn = 0; turn < passes; turn++) {
        const float *guesses = run_window(member, scorer);
        for (uint32_t col = 0, number = 0; col < member->width; col++) {
            uint32_t tag = member->is.tags[col];
            if (isnan(scorer->scaled[tag]) && number++ % passes == turn)
                row[col] = member->last[col] = clip(guesses[col], tags[tag].low, tags[tag].high);
        }
    }
}

static void advance_member(const member_state *member, const pw_scorer *scorer, const pw_tag *tags, uint32_t steps)
{
    counters *at = member->at;
    uint32_t missing = take_sample(member, scorer, steps);
    float *row = member->window + at->next_row * member->width; /* the oldest row has been used for the last time */
    if (!make_row(member, scorer->kernels, row)) return;
    if (++at->next_row == member->rows) at->next_row = 0;
    if ((at->filled < member->rows && ++at->filled < member->rows) || steps > 1) return;

    guess(member, scorer, tags, row, missing);
    const float *outputs = run_window(member, scorer);
    float *smoothed = member->smoothed, *baselines = member->baselines;
    for (const pw_band *band = member->is.bands; band < member->is.bands_end; band++) {
        scorer->kernels->smooth(band, outputs, smoothed, baselines);
        outputs += band->count;
        smoothed += band->count;
        baselines += baseline_count(band);
    }
}

void pw_scorer_advance(pw_scorer *scorer, const pw_pack *pack, float *out)
{
    const pw_node *input = pw_nodes(pack->fuse);
    uint32_t count = pack->model->tags, first_present = 0;
    while (first_present < count && isnan(scorer->scaled[first_present])) first_present++;

    if (first_present < count) {
        member_state member;
        for (member.at = NULL; next_member(&member, scorer, pack);)
            for (uint32_t steps = scorer->lost % PW_LONG_GAP + 1; steps; steps--)
                advance_member(&member, scorer, pack->tags, steps);
        scorer->lost = 0;
        float *fused = scorer->scratch + input->place, *present = fused + input->cols - count;
        for (uint32_t tag = 0; tag < count; tag++) {
            bool missing = isnan(scorer->scaled[tag]);
            present[tag] = missing ? 0.0f : 1.0f;
            scorer->absent[tag] = missing ? (uint8_t)(scorer->absent[tag] + (scorer->absent[tag] <= BRIDGE)) : 0;
        }
        if (!scorer->cold) {
            memcpy(fused, scorer->evidence, (input->cols - count) * sizeof(float));
            scorer->kernels->bound(scorer->kernels->run(pack->fuse, scorer->scratch), out, 1 + 2 * count);
            return;
        }
        scorer->cold--;
    } else {
        pw_scorer_skip(scorer, pack, 1);
    }
    out[0] = NAN;
    memset(out + 1, 0, 2 * count * sizeof(float));
}
