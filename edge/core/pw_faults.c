/* From tags beyond their limits to an alarm for each fault. It mirrors edge/engines/watch/faults.py. */
#include "pw_watch.h"

#define NONE UINT32_MAX
#define TOGETHER 4u  /* samples within which unrelated tags share a fault */
#define DRAGGED 40u  /* the same for related tags */
#define LEAK 0.1f    /* the least coupling by which one tag's fault can pass for another's */
#define TIE 1.001f
#define PATIENCE 4u  /* samples for which a rival must outdo the lead */
#define RIVAL 2.7f   /* times the lead's blame */
#define WORSE 5.0f   /* times as far out as at the latest call */
#define RELAPSE 16u  /* off-delays within which a tag that alarms again must stay calm for longer */
#define LINGER 6u    /* samples of calm that end an alarm which is no longer young */
#define FEWEST_SAMPLES 100u
#define WORSE_WAY 0.5f /* with the next, the gain in one stretch that counts as getting worse */
#define WORSE_SHARE 0.08f
#define HEADROOM 0.3f /* of a settled change, by which it may grow without a call */
#define EACH_TAIL(at, tail)                                                                                            \
    for (pw_tail *tail = (at).channel->tails; tail < (at).channel->tails + pw_sides((at).view); tail++)

static uint32_t at_least(uint32_t value, uint32_t low) { return value > low ? value : low; }
static uint32_t at_most(uint32_t value, uint32_t high) { return value < high ? value : high; }
static pw_slot *slot_of(const pw_watch *watch, const pw_unit *unit) { return pw_slots(watch) + unit->alarm - 1; }
static bool is_active(const pw_unit *unit) { return unit->flags & PW_ACTIVE; }

/* Twin tags have the same blame but for rounding, which must not decide between them. */
static bool outdoes(const pw_watch *watch, const pw_unit *unit, uint32_t best)
{
    return best == NONE || unit->blame > TIE * pw_unit_at(watch, best)->blame;
}

static bool crosses(const pw_watch *watch, const pw_unit *unit)
{
    return !is_active(unit) && unit->over >= at_least(watch->delays->on_delay - 1, 1);
}

/* The time between reviews of a change that has already stayed for long enough. */
static uint32_t stretch(const pw_watch *watch) { return at_most(watch->settle / 4, 6 * watch->record->hour); }

static uint32_t other_active_slot(const pw_watch *watch, uint32_t except)
{
    for (uint32_t slot = 0; slot < watch->tags; slot++)
        if (pw_slots(watch)[slot].active && slot != except) return slot;
    return NONE;
}

/* What a new lead's fault has already spilled into the other tags' residuals is no evidence about them. */
static void forget_spill(const pw_watch *watch, uint32_t lead)
{
    pw_cursor at;
    for (uint32_t tag = 0; tag < watch->tags; tag++) {
        pw_unit *unit = pw_unit_at(watch, tag);
        if (tag == lead || is_active(unit) || fabsf(watch->coupling[lead * watch->tags + tag]) <= PW_SPILL) continue;
        if (watch->views[unit->symptom >> 1].signal == PW_RESIDUAL) unit->over = 0;
        for (pw_first(&at, watch, tag); at.view < at.end; pw_next(&at))
            EACH_TAIL(at, tail) {
                float now = tail == at.channel->tails ? at.channel->previous : -at.channel->previous;
                if (at.view->signal != PW_RESIDUAL || now <= tail->second + tail->shift) continue;
                at.channel->smoothed = at.channel->previous = pw_centre(&at);
                tail->peak = pw_min(tail->peak, tail->second + tail->shift);
            }
    }
}

static void call(const pw_watch *watch, pw_slot *slot, uint32_t lead)
{
    pw_unit *unit = pw_unit_at(watch, lead);
    unit->flags |= PW_HAS_LED;
    slot->lead = lead;
    slot->told = pw_max(unit->size, 1);
    slot->called = watch->state->now;
    slot->calls++;
    watch->state->changes++;
}

static void join(const pw_watch *watch, uint32_t index, uint32_t number)
{
    const pw_alarm_record *delays = watch->delays;
    pw_unit *unit = pw_unit_at(watch, index);
    pw_slot *slot = pw_slots(watch) + number;
    bool relapse = (watch->state->now - unit->ended) / RELAPSE < unit->off_delay;
    unit->off_delay = relapse ? at_most(4 * unit->off_delay, delays->longest_off_delay) : delays->off_delay;
    if (!unit->alarm) {
        slot->tags += index < watch->tags;
        unit->dip = 0;
    }
    unit->alarm = number + 1;
    unit->flags |= PW_ACTIVE;
    unit->calm = unit->home = unit->rivalry = 0;
    slot->grown = watch->state->now;
    watch->state->changes++;
}

/* The alarm that was still spreading when this tag began to stir. */
static uint32_t spreading_to(const pw_watch *watch, uint32_t index)
{
    uint32_t onset = pw_unit_at(watch, index)->onset, found = NONE;
    bool gradual = watch->state->now - onset > TOGETHER;
    for (uint32_t tag = 0; tag < watch->tags; tag++) {
        const pw_unit *other = pw_unit_at(watch, tag);
        if (!is_active(other)) continue;
        const pw_slot *slot = slot_of(watch, other);
        uint32_t window = TOGETHER, tags = at_most(slot->tags, 16);
        if (watch->watched[tag].group == watch->watched[index].group)
            window = gradual ? at_least(DRAGGED, watch->record->hour) : DRAGGED;
        if (!pw_later(onset, slot->grown + at_most(window * tags * tags, watch->record->day))) found = other->alarm - 1;
    }
    return found;
}

/* The tag to name for a crossing, which need not be over a limit itself. */
static uint32_t culprit(const pw_watch *watch, uint32_t crossing)
{
    bool plant = crossing == watch->tags;
    uint32_t best = plant ? NONE : crossing, alarm = pw_unit_at(watch, crossing)->alarm;
    for (uint32_t tag = 0; tag < watch->tags; tag++) {
        const pw_unit *unit = pw_unit_at(watch, tag);
        if (is_active(unit) || !(unit->flags & PW_PRESENT) || (alarm && unit->alarm && unit->alarm != alarm)) continue;
        if (!plant && fabsf(watch->coupling[tag * watch->tags + crossing]) <= LEAK) continue;
        if (outdoes(watch, unit, best)) best = tag;
    }
    return best;
}

/* Raises an alarm, or calls again on a settled one. Returns its slot. */
static uint32_t raise_for(const pw_watch *watch, uint32_t crossing, uint32_t lead)
{
    uint32_t alarm = at_least(pw_unit_at(watch, crossing)->alarm, pw_unit_at(watch, lead)->alarm), number = 0;
    if (alarm)
        number = alarm - 1;
    else
        while (pw_slots(watch)[number].number) number++;
    pw_slot *slot = pw_slots(watch) + number;
    if (!alarm) *slot = (pw_slot){.number = ++watch->state->numbers};
    slot->active = 1;
    slot->reviews = 0;
    slot->patience = PATIENCE;
    slot->review = watch->state->now + (alarm ? stretch(watch) : watch->settle / 2);
    call(watch, slot, lead);
    join(watch, lead, number);
    forget_spill(watch, lead);
    return number;
}

void pw_group(const pw_watch *watch)
{
    for (;;) {
        uint32_t worst = NONE;
        for (uint32_t tag = 0; tag < watch->tags; tag++) {
            const pw_unit *unit = pw_unit_at(watch, tag);
            if (crosses(watch, unit) && outdoes(watch, unit, worst)) worst = tag;
        }
        if (worst == NONE) break;
        const pw_unit *unit = pw_unit_at(watch, worst);
        uint32_t slot = !unit->alarm                   ? spreading_to(watch, worst)
                        : slot_of(watch, unit)->active ? unit->alarm - 1
                                                       : NONE;
        if (slot == NONE) slot = raise_for(watch, worst, culprit(watch, worst));
        if (crosses(watch, unit)) join(watch, worst, slot);
    }

    const pw_unit *plant = pw_unit_at(watch, watch->tags);
    if (!crosses(watch, plant)) return;
    uint32_t slot = other_active_slot(watch, NONE), lead = culprit(watch, watch->tags);
    if (slot != NONE) {
        if (!plant->alarm) join(watch, watch->tags, slot);
        else if (slot_of(watch, plant)->active) join(watch, watch->tags, plant->alarm - 1);
    } else if (lead != NONE && !(pw_unit_at(watch, lead)->flags & PW_SHIFTED)) { /* whose way back is no news */
        join(watch, watch->tags, raise_for(watch, watch->tags, lead));
    }
}

/* The unit no longer calls. What it reached is left for the day's learning to judge. */
static void stand_down(const pw_watch *watch, uint32_t index)
{
    pw_unit *unit = pw_unit_at(watch, index);
    pw_cursor at;
    unit->flags &= ~(uint32_t)(PW_ACTIVE | PW_HAS_LED);
    unit->ended = watch->state->now;
    unit->over = 0;
    for (pw_first(&at, watch, index); at.view < at.end; pw_next(&at))
        EACH_TAIL(at, tail) {
            if (tail->shift > 0 || (at.view->kind == PW_JUMP && unit->flags & PW_SHIFTED)) continue; /* for pw_accept */
            tail->peak = pw_max(tail->peak, tail->worst);
            tail->worst = PW_NO_PEAK;
        }
}

static void leave(const pw_watch *watch, uint32_t index)
{
    pw_unit *unit = pw_unit_at(watch, index);
    pw_cursor at;
    for (pw_first(&at, watch, index); at.view < at.end; pw_next(&at)) {
        EACH_TAIL(at, tail) {
            float kept = tail->shift > 0 ? pw_min(tail->shift, tail->home - tail->limit) : 0;
            tail->usual += kept;
            tail->second += kept;
            tail->highest += kept;
            tail->shift = 0;
        }
        pw_set_limits(&at);
    }
    unit->flags &= ~(uint32_t)PW_SHIFTED;
    stand_down(watch, index);
    slot_of(watch, unit)->tags -= index < watch->tags;
    unit->alarm = 0;
    watch->state->changes++;
}

/* How far a view has been out in its alarm, or would have been if its smoothing had not stopped short. */
static float reach_of(const pw_watch *watch, uint32_t index, const pw_cursor *at, const pw_tail *tail)
{
    float reached = pw_max(tail->peak, tail->worst);
    if (index == watch->tags) return reached;
    pw_cursor quick;
    pw_first(&quick, watch, index);
    const pw_tail *other = at->view->kind == PW_MEAN ? quick.channel->tails + (tail - at->channel->tails)
                           : at->view->kind == PW_JUMP ? at->channel->tails + (tail == at->channel->tails) : tail;
    float offset = pw_max(other->peak, other->worst);
    return offset > other->limit ? pw_max(reached, offset - other->second + tail->second) : reached;
}

/* Closes a stretch of an alarm's time, and says whether this unit got worse in it. */
static bool review(const pw_watch *watch, uint32_t index, bool settle)
{
    pw_unit *unit = pw_unit_at(watch, index);
    bool worse = false, quick_is_out[2] = {false, false};
    pw_cursor at;
    for (pw_first(&at, watch, index); at.view < at.end; pw_next(&at))
        EACH_TAIL(at, tail) {
            float limit = tail->limit + tail->shift, gain = tail->peak - pw_max(tail->worst, limit);
            worse |= at.view->kind <= PW_JITTER && tail->peak > limit &&
                     gain > WORSE_WAY * (tail->limit - tail->usual) + WORSE_SHARE * (tail->peak - limit);
            if (!settle) continue;
            float reached = reach_of(watch, index, &at, tail), calm = pw_calm_level(watch, &at, tail);
            bool out = (unit->flags & PW_PRESENT ? tail->peak : reached) > calm;
            if (at.view == watch->views) quick_is_out[tail - at.channel->tails] = out;
            out |= at.view->kind == PW_MEAN && quick_is_out[tail - at.channel->tails];
            if (at.view->kind == PW_JUMP || !out) continue;
            bool stuck = at.view->kind > PW_JITTER && at.channel->previous > calm;
            if (!(tail->shift > 0)) tail->home = tail->limit;
            tail->shift = stuck ? PW_VALUE_LIMIT
                                : pw_max(tail->shift, reached - tail->second + HEADROOM * (reached - tail->usual));
            unit->flags |= (tail->shift > 0 ? PW_SHIFTED : 0) | (stuck ? PW_DEAD : 0);
        }
    return worse;
}

static void begin_stretch(const pw_watch *watch, uint32_t index)
{
    pw_cursor at;
    for (pw_first(&at, watch, index); at.view < at.end; pw_next(&at))
        EACH_TAIL(at, tail) {
            tail->worst = pw_max(tail->worst, tail->peak);
            tail->peak = PW_NO_PEAK;
        }
}

#define EACH_MEMBER(unit, index, number)                                                                               \
    for (uint32_t index = 0; index <= watch->tags; index++)                                                            \
        for (pw_unit *unit = pw_unit_at(watch, index); unit && unit->alarm == (number) + 1; unit = NULL)

/* Whether the change has stayed for long enough, and has stopped getting worse. */
static bool settles(const pw_watch *watch, uint32_t number)
{
    pw_slot *slot = pw_slots(watch) + number;
    if (!watch->settle || pw_later(slot->review, watch->state->now)) return false;
    if (slot->reviews && slot->samples < FEWEST_SAMPLES) return false;
    bool worse = !slot->reviews;
    EACH_MEMBER(unit, index, number) worse |= is_active(unit) && review(watch, index, false);
    EACH_MEMBER(unit, index, number) {
        if (!is_active(unit)) continue;
        if (!worse) review(watch, index, true);
        begin_stretch(watch, index);
    }
    bool first = !slot->reviews++ && slot->samples <= watch->settle / 2 + 1;
    slot->review = watch->state->now + (first ? watch->settle - watch->settle / 2 : stretch(watch));
    return !worse;
}

/* Calls again if another tag has become the worst by far, or if the lead has become far worse. */
static void look_for_news(const pw_watch *watch, uint32_t number)
{
    pw_slot *slot = pw_slots(watch) + number;
    pw_unit *lead = pw_unit_at(watch, slot->lead);
    uint32_t best = NONE;
    EACH_MEMBER(unit, index, number)
        if (index < watch->tags && is_active(unit) && unit->over && outdoes(watch, unit, best))
            best = index;
    EACH_MEMBER(unit, index, number) {
        bool rival = index == best && !(unit->flags & PW_HAS_LED) && unit->blame > RIVAL * lead->blame;
        unit->rivalry = rival && lead->flags & PW_PRESENT ? unit->rivalry + 1 : 0;
    }
    if (best == NONE || pw_unit_at(watch, best)->rivalry < slot->patience) {
        best = slot->lead;
        if (watch->state->now - slot->called <= slot->patience * at_least(watch->record->hour, DRAGGED) / 4)
            slot->told = pw_max(slot->told, lead->size);
        if (lead->size <= WORSE * slot->told) return;
    }
    slot->patience = at_most(2 * slot->patience, 64 * PATIENCE);
    call(watch, slot, best);
}

static void tend_active(const pw_watch *watch, uint32_t number)
{
    pw_slot *slot = pw_slots(watch) + number;
    pw_unit *plant = pw_unit_at(watch, watch->tags);
    bool loud = false, plant_loud = false;
    slot->samples += slot->samples < UINT32_MAX;
    EACH_MEMBER(unit, index, number) {
        if (!is_active(unit)) continue;
        uint32_t age = slot->samples > unit->calm ? slot->samples - unit->calm : 0;
        if (unit->calm < at_least(unit->off_delay, at_most(age, LINGER)))
            *(unit == plant ? &plant_loud : &loud) = true;
        else if (index != slot->lead && unit->calm > at_least(watch->delays->longest_off_delay, DRAGGED))
            stand_down(watch, index);
    }
    /* While another fault stands, it may be what keeps the plant's score up. */
    uint32_t other = plant_loud && !loud ? other_active_slot(watch, number) : NONE;
    if (other != NONE && !(plant->flags & PW_SHIFTED)) plant->alarm = other + 1;
    loud |= plant_loud && other == NONE;

    if (loud) look_for_news(watch, number);
    if (loud && !settles(watch, number)) return;
    EACH_MEMBER(unit, index, number) if (is_active(unit)) stand_down(watch, index);
    slot->active = 0;
    watch->state->changes++;
}

void pw_tend(const pw_watch *watch, uint32_t number)
{
    pw_slot *slot = pw_slots(watch) + number;
    uint32_t heir = NONE, members = 0;
    if (slot->active) tend_active(watch, number);
    bool lead_is_home = false;
    EACH_MEMBER(unit, index, number) {
        uint32_t wait = at_least(at_most(8 * at_most(unit->dip, watch->record->day), 2 * watch->record->day), DRAGGED);
        bool home = !is_active(unit) && (!(unit->flags & PW_SHIFTED) || unit->home > wait);
        if (index == slot->lead) {
            lead_is_home = home;
        } else if (home) {
            leave(watch, index);
        } else {
            members++;
            if (heir == NONE && index < watch->tags) heir = index;
        }
    }
    if (!lead_is_home || (members && heir == NONE)) return;
    leave(watch, slot->lead);
    if (members)
        slot->lead = heir;
    else
        slot->number = 0;
}

/* What a tag reached in its alarm becomes normal for good, and so does what that does to the other tags' residuals. */
static void accept_spill(const pw_watch *watch, uint32_t from, float offset)
{
    pw_cursor at;
    for (uint32_t tag = 0; tag < watch->tags; tag++) {
        float spill = watch->coupling[from * watch->tags + tag] * offset;
        if (tag == from || spill == 0) continue;
        for (pw_first(&at, watch, tag); at.view < at.end; pw_next(&at)) {
            if (at.view->signal != PW_RESIDUAL) continue;
            pw_tail *tail = at.channel->tails + (spill < 0);
            tail->accepted = tail->limit + fabsf(spill);
            pw_set_limits(&at);
        }
    }
    pw_wear_excuse(watch, from, offset);
}

static void accept_unit(const pw_watch *watch, uint32_t index)
{
    pw_cursor at;
    for (pw_first(&at, watch, index); at.view < at.end; pw_next(&at))
        EACH_TAIL(at, tail) {
            float reached = reach_of(watch, index, &at, tail), limit = tail->shift > 0 ? tail->home : tail->limit;
            if (reached <= tail->second) continue;
            bool stuck = at.view->kind > PW_JITTER && at.channel->previous > limit;
            float room = tail->limit - tail->second + HEADROOM * (reached - tail->usual);
            tail->accepted = pw_max(tail->accepted, stuck ? PW_VALUE_LIMIT : reached + room);
            if (stuck) pw_unit_at(watch, index)->flags |= PW_DEAD;
        }
}

void pw_end_alarm(const pw_watch *watch, uint32_t number, bool accept)
{
    pw_slot *slot = pw_slots(watch) + number;
    pw_cursor at;
    pw_first(&at, watch, slot->lead);
    for (uint32_t side = 0; accept && side < 2; side++) {
        const pw_tail *tail = at.channel->tails + side;
        float reached = pw_max(tail->peak, tail->worst), sign = side ? -1.0f : 1.0f;
        if (reached > tail->second) accept_spill(watch, slot->lead, sign * reached - pw_centre(&at));
    }
    EACH_MEMBER(unit, index, number) {
        unit->flags &= ~(uint32_t)PW_DEAD;
        if (accept) accept_unit(watch, index);
        for (pw_first(&at, watch, index); at.view < at.end; pw_next(&at)) {
            EACH_TAIL(at, tail) tail->peak = tail->worst = PW_NO_PEAK;
            if (!accept) at.channel->smoothed = at.channel->previous = at.view->kind == PW_MEAN ? pw_centre(&at) : 0;
        }
        leave(watch, index);
    }
    slot->number = slot->active = 0;
}
