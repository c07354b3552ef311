/* How firmware uses the model. It also runs on a desktop, on rows of numbers in the order of plantwatch_model.h:
 *
 *     cc -I. example/main.c *.c -lm -o watch && ./watch < samples.txt
 *
 * On a device, replace read_sensors and printf, and keep `saved` in memory that survives a reset.
 */
#include <stdio.h>

#include "plantwatch_model.h"

static uint64_t arena[PW_MODEL_ARENA_BYTES / 8];
static uint8_t saved[PW_MODEL_STATE_BYTES];

/* Once every pw_period() seconds. Give NAN for a sensor that could not be read. */
static bool read_sensors(double sample[PW_MODEL_TAGS])
{
    for (int tag = 0; tag < PW_MODEL_TAGS; tag++)
        if (scanf("%lf%*[,; \t]", &sample[tag]) != 1) return false;
    return true;
}

static void report(const pw_engine *engine, pw_verdict verdict, const double sample[PW_MODEL_TAGS])
{
    pw_fault faults[PW_MOST_TAGS_NAMED];
    size_t count = verdict.alarm ? pw_tags_at_fault(engine, faults) : 0;
    printf("alarm %s: score %g, threshold %g\n", verdict.alarm ? "raised" : "cleared", (double)verdict.score,
           verdict.threshold);
    for (size_t i = 0; i < count; i++) {
        uint32_t tag = faults[i].tag;
        printf("  %s is %g, expected %g\n", pw_tag_name(engine, tag), sample[tag], pw_expected(engine, tag));
    }
}

int main(void)
{
    pw_engine *engine;
    pw_status status = pw_open(&engine, pw_model_pack, sizeof pw_model_pack, arena, sizeof arena);
    if (status == PW_OK) status = pw_self_test(engine);
    if (status != PW_OK) {
        printf("plantwatch: %s\n", pw_status_text(status));
        return 1;
    }
    pw_load_state(engine, saved, sizeof saved); /* blank or damaged memory is refused, and changes nothing */

    double sample[PW_MODEL_TAGS];
    for (bool standing = false; read_sensors(sample);) {
        pw_verdict verdict = pw_step(engine, sample);
        if (verdict.alarm == standing) continue;
        standing = verdict.alarm;
        pw_save_state(engine, saved, sizeof saved);
        report(engine, verdict, sample);
    }
    return 0;
}
