/* What the core's modules share. The records mirror edge/pack/__init__.py; docs/reference/formats.md describes them. */
#ifndef PW_INTERNAL_H
#define PW_INTERNAL_H

#include <math.h>
#include <string.h>

#include "plantwatch.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The core marks missing values with NaN. Compile it without -ffast-math, -Ofast and -ffinite-math-only."
#endif

#define PW_SAMPLE_LIMIT 1e6f
#define PW_VALUE_LIMIT 1e30f
#define PW_MAX_OPERATIONS (1ul << 30)
#define PW_MAX_WEIGHT_BYTES (1ul << 27)
#define PW_SELF_TEST_SCORES 4
#define PW_COUNTER_BYTES 16 /* at the start of a member's state */
#define PW_MODEL_ID_BYTES 16
#define PW_LONG_GAP 30 /* periods */
#define PW_ENGINE_BYTES 432 /* the arena's first part: room for struct pw_engine with 64-bit pointers */

/* ---- Records, as they lie in a pack ---- */

/* A pack is aligned to 4 bytes only, so its doubles are copied out. */
typedef struct {
    uint32_t halves[2];
} pw_stored_double;

static inline double pw_double(const pw_stored_double *stored)
{
    double value;
    memcpy(&value, stored, sizeof value);
    return value;
}

/* isfinite() by the exponent's bits, which takes no call on a processor without double precision. */
static inline bool pw_finite(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (bits >> 52 & 0x7FF) != 0x7FF;
}

static inline float pw_unaligned_float(const void *floats, uint32_t index)
{
    float value;
    memcpy(&value, (const uint8_t *)floats + index * sizeof value, sizeof value);
    return value;
}

typedef struct {
    uint32_t magic, version, size, checksum;
} pw_head;

typedef struct {
    char id[PW_MODEL_ID_BYTES];
    pw_stored_double period;
    uint32_t tags, members;
} pw_model_record;

typedef struct {
    pw_stored_double centre, scale;
    float low, high;
} pw_tag;

typedef struct {
    uint32_t width, decimate, average, taps, bands;
} pw_member_record;

typedef struct {
    uint32_t count;
    float rate, rest, low, high, follow, gate, least, most;
} pw_band;

/* The nodes follow this record, and their data follows them. */
typedef struct {
    uint32_t nodes, scratch, data_size;
} pw_network;

typedef struct {
    uint16_t op, a, b, rows;
    uint32_t cols;
    uint32_t place; /* of the result in the scratch memory, in floats */
    uint32_t arg;   /* the offset of the node's data, an axis, or a slice's first cell */
} pw_node;

typedef struct {
    pw_stored_double level, risk, floor, ceiling;
    uint32_t capacity;
    pw_stored_double threshold, seen;
    uint32_t peaks;
} pw_spot_record;

typedef struct {
    uint32_t on_delay, off_delay, longest_off_delay;
    pw_stored_double deadband;
    uint32_t span, settle;
} pw_alarm_record;

enum {
    PW_INPUT = 0, PW_CONSTANT, PW_DENSE, PW_DENSE_INT8, PW_DENSE_SEEDED,
    PW_RELU = 10, PW_TANH, PW_SIGMOID, PW_EXP, PW_LOG, PW_SQRT, PW_ABS, PW_SQUARE, PW_COS,
    PW_ADD = 20, PW_SUB, PW_MUL, PW_DIV, PW_MIN, PW_MAX,
    PW_SLICE = 30, PW_GATHER, PW_CONCAT, PW_RESHAPE, PW_TRANSPOSE,
    PW_SUM = 40, PW_LOWEST, PW_HIGHEST, PW_SORT
};

static inline const pw_node *pw_nodes(const pw_network *network) { return (const pw_node *)(network + 1); }
static inline const pw_node *pw_last_node(const pw_network *network) { return pw_nodes(network) + network->nodes - 1; }
static inline const uint8_t *pw_data(const pw_network *network) { return (const uint8_t *)(pw_last_node(network) + 1); }
static inline uint32_t pw_cells(const pw_node *node) { return node->rows * node->cols; }

/* The seeded generator of edge/pack/seeded.py, in place, for a word or a vector of words. `word` starts as the counter
 * times PW_SEED_STEP. */
#define PW_SEED_STEP 0x9E3779B9u
#define PW_SEED_MIX(word, seed)                                                                                        \
    ((word) ^= (seed), (word) = ((word) ^ (word) >> 16) * 0x85EBCA6Bu,                                                 \
     (word) = ((word) ^ (word) >> 13) * 0xC2B2AE35u, (word) ^= (word) >> 16)

/* pw_watch.h has these. */
typedef struct pw_watch_record pw_watch_record;
typedef struct pw_view pw_view;
typedef struct pw_watched_tag pw_watched_tag;
typedef struct pw_channel_record pw_channel_record;
typedef struct pw_watch_state pw_watch_state;

/* ---- pw_pack.c, pw_network.c ---- */

/* Where the parts of a checked pack are, and what they need. */
typedef struct {
    const pw_model_record *model;
    const pw_tag *tags;
    const char *names;
    const pw_member_record *members;
    const pw_network *fuse;
    const pw_spot_record *spot;
    const pw_alarm_record *alarm;
    const pw_watch_record *watch; /* NULL in format 1 */
    const float *self_test;
    uint32_t warm_up;
    uint32_t scratch;      /* floats */
    uint32_t baselines;    /* outputs of the bands that follow drift */
    uint32_t member_bytes; /* of all the members' states */
} pw_pack;

/* The parts of one member. */
typedef struct {
    const pw_member_record *record;
    const uint32_t *tags;
    const float *taps, *sharpness;
    const pw_band *bands, *bands_end;
    const pw_network *network;
    const pw_member_record *next;
    uint32_t filter_rows;
    uint32_t sums; /* one for each tag if the member averages, else none */
} pw_member;

/* Totals over a pack's networks, which have limits. */
typedef struct {
    uint64_t operations, weight_bytes;
} pw_totals;

uint32_t pw_crc32(const void *bytes, size_t size);
/* Checks everything except the checksum. */
pw_status pw_pack_read(pw_pack *pack, const void *bytes, size_t size);
void pw_member_view(pw_member *member, const pw_member_record *record);
uint32_t pw_member_state_size(const pw_member *member);
/* `network`'s nodes and data must be known to lie inside the pack. */
bool pw_network_check(const pw_network *network, pw_totals *totals);

/* ---- pw_kernels.c: the loops that are compiled once for each instruction set ---- */

typedef struct {
    const char *name;
    /* The input must be at its place in `scratch`. Returns the output. */
    const float *(*run)(const pw_network *network, float *scratch);
    /* The bilateral filter over a ring of member->filter_rows samples. */
    void (*filter)(const pw_member *member, const float *ring, uint32_t newest, float *out);
    /* `baselines` is used only if the band follows drift. */
    void (*smooth)(const pw_band *band, const float *values, float *smoothed, float *baselines);
    void (*bound)(const float *values, float *out, uint32_t count);
} pw_kernels;

/* GCC can compile one file for more than the baseline: AVX2 on x86-64, and NEON on 32-bit ARM under Linux.
 * -DPW_NO_DISPATCH leaves that out. */
#if defined(__GNUC__) && !defined(__clang__) && !defined(PW_SCALAR) && !defined(PW_NO_DISPATCH)
#if defined(__x86_64__) && !defined(_WIN32)
#define PW_WIDE_AVX2
#elif defined(__arm__) && defined(__linux__) && defined(__ARM_PCS_VFP) && __GNUC__ >= 8
#define PW_WIDE_NEON
#endif
#endif

extern const pw_kernels pw_baseline_kernels, pw_wide_kernels;
/* The fastest kernels that this processor runs. */
const pw_kernels *pw_best_kernels(void);

/* ---- pw_scorer.c ---- */

typedef struct {
    const pw_kernels *kernels;
    uint8_t *members; /* their states, one after another */
    float *evidence;  /* their smoothed outputs, likewise */
    float *baselines; /* likewise, for the bands that follow drift */
    float *scaled;    /* the newest sample; NaN where missing */
    float *scratch;
    uint8_t *absent; /* samples for which each tag has been missing */
    uint32_t lost;   /* samples since the last one */
    uint32_t cold;   /* samples of warm-up left */
} pw_scorer;

void pw_scorer_restart(pw_scorer *scorer, const pw_pack *pack);
/* The windows will get lost samples on a straight line to the next one, with no scores of their own. */
void pw_scorer_skip(pw_scorer *scorer, const pw_pack *pack, uint32_t samples);
/* Whether pack->baselines floats, with any alignment, are within their bands' bounds. */
bool pw_baselines_check(const pw_pack *pack, const void *baselines);
/* Give every tag its value with pw_scorer_set, then advance. `out` gets the score, blame and expected values. */
void pw_scorer_set(pw_scorer *scorer, const pw_pack *pack, uint32_t tag, double value);
void pw_scorer_advance(pw_scorer *scorer, const pw_pack *pack, float *out);

/* ---- pw_spot.c ---- */

typedef struct {
    double threshold, seen, sum, pairs;
    const pw_spot_record *settings;
    float *peaks; /* oldest first */
    uint32_t count;
} pw_spot;

/* In both, `peaks` is `count` floats with any alignment. */
bool pw_spot_check(const pw_spot_record *settings, double threshold, double seen, const void *peaks, uint32_t count);
void pw_spot_start(pw_spot *spot, double threshold, double seen, const void *peaks, uint32_t count);
void pw_spot_learn(pw_spot *spot, double score);
bool pw_spot_at_ceiling(const pw_spot *spot);

/* ---- pw_alarm.c ---- */

typedef struct {
    pw_spot spot;
    double shift, block_peak;
    const pw_alarm_record *settings;
    float *recent; /* a ring of the last on_delay scores */
    uint32_t next, block_length, settling, off_delay, since_clear, calm;
    bool standing;
} pw_alarm;

bool pw_alarm_check(const pw_alarm_record *settings);
void pw_alarm_restart(pw_alarm *alarm);
pw_verdict pw_alarm_step(pw_alarm *alarm, float score);

/* ---- pw_watch.c ---- */

typedef struct {
    const pw_watch_record *record; /* NULL if the pack has no watch */
    const pw_alarm_record *delays;
    const pw_view *views;
    const pw_watched_tag *watched;
    const pw_channel_record *channels;
    const float *coupling;
    pw_watch_state *state;
    uint32_t tags, unit_size, size, settle;
    float deadband;
} pw_watch;

/* The bytes that follow the record. pw_watch_check needs them to lie inside the pack. */
uint64_t pw_watch_record_size(const pw_watch_record *record, uint32_t tags);
bool pw_watch_check(const pw_pack *pack);
/* Fills in all but `state`. */
void pw_watch_locate(pw_watch *watch, const pw_pack *pack);
void pw_watch_start(const pw_watch *watch);
void pw_watch_settle_after(pw_watch *watch, uint32_t samples);
void pw_watch_skip(const pw_watch *watch, uint32_t samples);
/* Turns the pipeline's `out` into the watch's, and says whether an alarm calls. `scratch` takes 2 * tags floats. */
bool pw_watch_step(const pw_watch *watch, const float *levels, float *out, float *scratch);
bool pw_watch_state_check(const pw_watch *watch, const void *state);
size_t pw_watch_alarms(const pw_watch *watch, pw_alarm_info *alarms, size_t most);
uint32_t pw_watch_alarm_of(const pw_watch *watch, uint32_t tag);
bool pw_watch_end(const pw_watch *watch, uint32_t number, bool accept);

/* ---- pw_engine.c ---- */

struct pw_engine {
    pw_alarm alarm;
    pw_watch watch;
    pw_pack pack;
    pw_scorer scorer;
    float *out; /* of the latest step */
};

/* Score a sample without judging it. `out` takes 1 + 2 * tags floats. */
void pw_score(pw_engine *engine, const double *sample, float *out);

#endif
