/* How firmware uses the model. It also runs on a desktop, on rows of numbers in the order of plantwatch_model.h:
 *
 *     cc -I. example/main.c *.c -lm -o watch && ./watch < samples.txt
 *
 * On a device, replace read_sensors, periods_missed and printf, and keep `saved` in memory that survives a reset.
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

/* How many periods passed unread before this sample, as when the bus was busy. A desktop's rows miss none. */
static uint32_t periods_missed(void) { return 0; }

/* Each fault has an alarm of its own. The verdict's alarm, the lamp, is on while any of them calls. */
static void list_alarms(const pw_engine *engine)
{
    static const char *const phases[] = {"calling", "settled", "wearing"};
    pw_alarm_info alarms[8];
    const size_t most = sizeof alarms / sizeof *alarms, count = pw_alarms(engine, alarms, most);
    for (size_t i = 0; i < count && i < most; i++)
        printf("  #%lu %s: %s\n", (unsigned long)alarms[i].number, phases[alarms[i].phase],
               pw_tag_name(engine, alarms[i].tag));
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
    uint32_t changes = pw_changes(engine);
    for (bool lamp = false; read_sensors(sample);) {
        pw_skip(engine, periods_missed());
        pw_verdict verdict = pw_step(engine, sample);
        if (verdict.alarm == lamp && pw_changes(engine) == changes) continue;
        pw_save_state(engine, saved, sizeof saved);
        if (verdict.alarm != lamp) report(engine, verdict, sample);
        list_alarms(engine);
        lamp = verdict.alarm;
        changes = pw_changes(engine);
    }
    return 0;
}
