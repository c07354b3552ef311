/* Notices of tags that creep away from their relatives. It mirrors edge/engines/watch/wear.py. */
#include "pw_watch.h"

#define RATE 0.02f /* for each hour: a half-life of a day and a half */
#define CLIP 3.0f  /* times the limit, so that one wild hour is no wear */
#define GRACE 168u /* hours after an acceptance, in which the tag finds its new place */

float pw_crept(const pw_unit *unit)
{
    return unit->creep - pw_min(pw_max(unit->creep, pw_min(unit->creep_origin, 0)), pw_max(unit->creep_origin, 0));
}

/* How far a tag has crept, less what the tags that have notices explain. */
static float own_creep(const pw_watch *watch, uint32_t tag)
{
    const pw_unit *unit = pw_unit_at(watch, tag);
    float creep = pw_crept(unit);
    for (uint32_t from = 0; from < watch->tags; from++) {
        const pw_unit *other = pw_unit_at(watch, from);
        if (other->notice && from != tag) creep -= watch->coupling[from * watch->tags + tag] * pw_crept(other);
    }
    return creep;
}

static float in_widths(const pw_watch *watch, uint32_t tag, float creep)
{
    pw_cursor at;
    pw_first(&at, watch, tag);
    return fabsf(creep) / pw_max(at.channel->tails[0].usual + at.channel->tails[1].usual, at.record->floor);
}

/* Whether another tag, which has crept farther for its own steadiness, accounts for most of this one's creep. */
static bool explained(const pw_watch *watch, uint32_t tag, float creep)
{
    for (uint32_t from = 0; from < watch->tags; from++) {
        if (from == tag || pw_unit_at(watch, from)->notice || !(watch->watched[from].wear > 0)) continue;
        float other = own_creep(watch, from);
        if (watch->coupling[from * watch->tags + tag] * other / creep > 0.5f &&
            in_widths(watch, from, other) > in_widths(watch, tag, creep))
            return true;
    }
    return false;
}

static void judge(const pw_watch *watch, uint32_t tag)
{
    pw_unit *unit = pw_unit_at(watch, tag);
    float limit = watch->watched[tag].wear, creep = pw_crept(unit), size = fabsf(creep);
    /* A tag that has been told of before must go farther, so that the seasons do not tell of it again and again. */
    float bar = unit->notice ? 2 * unit->creep_told : unit->creep_told > 0 ? 2 * limit : limit;
    if (unit->notice && size < limit / 2) {
        unit->notice = 0;
    } else if (size > bar &&
               (unit->notice || (own_creep(watch, tag) * creep > bar * size && !explained(watch, tag, creep)))) {
        unit->notice_calls = unit->notice ? unit->notice_calls + 1 : 1;
        if (!unit->notice) unit->notice = ++watch->state->numbers;
        unit->creep_told = size;
    } else {
        return;
    }
    watch->state->changes++;
}

void pw_wear_step(const pw_watch *watch, const float *residuals)
{
    bool due = ++watch->state->tick >= watch->record->hour;
    for (uint32_t tag = 0; tag < watch->tags; tag++) {
        pw_unit *unit = pw_unit_at(watch, tag);
        if (!unit->alarm && !(unit->flags & PW_DEAD) && unit->flags & PW_PRESENT) {
            unit->creep_sum += residuals[tag] - unit->creep;
            unit->creep_count++;
        }
        if (!due || !unit->creep_count) continue;
        float most = CLIP * watch->watched[tag].wear;
        unit->creep += RATE * pw_min(pw_max(unit->creep_sum / (float)unit->creep_count, -most), most);
        unit->creep_sum = 0;
        unit->creep_count = 0;
        if (unit->grace) {
            unit->grace--;
            unit->creep_origin = unit->creep;
        }
    }
    if (!due) return;
    watch->state->tick = 0;
    for (uint32_t tag = 0; tag < watch->tags; tag++)
        if (watch->watched[tag].wear > 0 && !pw_unit_at(watch, tag)->alarm) judge(watch, tag);
}

void pw_wear_excuse(const pw_watch *watch, uint32_t from, float offset)
{
    for (uint32_t tag = 0; tag < watch->tags; tag++)
        if (fabsf(watch->coupling[from * watch->tags + tag] * offset) > watch->watched[tag].wear / 4)
            pw_unit_at(watch, tag)->grace = GRACE;
}

void pw_end_notice(const pw_watch *watch, uint32_t from, bool accept)
{
    pw_unit *unit = pw_unit_at(watch, from);
    float creep = pw_crept(unit);
    for (uint32_t tag = 0; tag < watch->tags; tag++) {
        pw_unit *other = pw_unit_at(watch, tag);
        float share = watch->coupling[from * watch->tags + tag] * creep;
        if (accept)
            other->creep_origin += share;
        else
            other->creep -= share;
    }
    unit->notice = 0;
    unit->creep_told = 0;
    watch->state->changes++;
}
