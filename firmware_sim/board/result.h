/* All that the core says about one sample, as a row of doubles. firmware_sim/emulator.py reads it. */
#ifndef RESULT_H
#define RESULT_H

#include "plantwatch.h"

#define RESULT_LENGTH(tags) (4 + PW_MOST_TAGS_NAMED + 2 * (tags))

/* Score, threshold, alarm, drift, the tags at fault (then -1), each tag's blame, and each tag's expected value.
 * It is always inlined, so that it does not count towards the core's stack. */
static inline __attribute__((always_inline)) void write_result(const pw_engine *engine, pw_verdict verdict, double *row)
{
    pw_fault faults[PW_MOST_TAGS_NAMED];
    size_t count = pw_tags_at_fault(engine, faults);
    *row++ = (double)verdict.score;
    *row++ = verdict.threshold;
    *row++ = verdict.alarm;
    *row++ = verdict.drift;
    for (size_t i = 0; i < PW_MOST_TAGS_NAMED; i++) *row++ = i < count ? (double)faults[i].tag : -1;
    for (uint32_t tag = 0; tag < pw_tag_count(engine); tag++) *row++ = (double)pw_blame(engine, tag);
    for (uint32_t tag = 0; tag < pw_tag_count(engine); tag++) *row++ = pw_expected(engine, tag);
}

#endif
