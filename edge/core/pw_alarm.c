/* From scores to the alarm that an operator sees. It mirrors edge/threshold/alarm.py. */
#include "pw_internal.h"

#define MAX_ON_DELAY 4096u
#define MAX_DELAY (1ul << 30)

bool pw_alarm_check(const pw_alarm_record *settings)
{
    double deadband = pw_double(&settings->deadband);
    return 1 <= settings->on_delay && settings->on_delay <= MAX_ON_DELAY && 1 <= settings->off_delay &&
           settings->off_delay <= settings->longest_off_delay && settings->longest_off_delay <= MAX_DELAY &&
           1 <= settings->span && settings->span <= MAX_DELAY && settings->settle <= MAX_DELAY &&
           pw_finite(deadband) && deadband >= 0;
}

static void start_block(pw_alarm *alarm)
{
    alarm->block_peak = -(double)INFINITY;
    alarm->block_length = 0;
}

void pw_alarm_restart(pw_alarm *alarm)
{
    const pw_alarm_record *settings = alarm->settings;
    for (uint32_t i = 0; i < settings->on_delay; i++) alarm->recent[i] = -INFINITY;
    alarm->next = alarm->calm = 0;
    alarm->settling = settings->settle;
    alarm->off_delay = settings->off_delay;
    alarm->since_clear = settings->longest_off_delay;
    start_block(alarm);
}

static void watch_for_fault(pw_alarm *alarm)
{
    const pw_alarm_record *settings = alarm->settings;
    float lowest = alarm->recent[0];
    for (uint32_t i = 1; i < settings->on_delay; i++)
        if (alarm->recent[i] < lowest) lowest = alarm->recent[i];
    double sustained = (double)lowest - alarm->shift;
    bool recently_cleared = alarm->since_clear < settings->longest_off_delay;

    if (sustained > alarm->spot.threshold) {
        alarm->off_delay = recently_cleared ? 2 * alarm->off_delay : settings->off_delay;
        if (alarm->off_delay > settings->longest_off_delay) alarm->off_delay = settings->longest_off_delay;
        alarm->standing = true;
        alarm->calm = 0;
        return;
    }
    alarm->since_clear += recently_cleared;
    if (sustained > alarm->block_peak) alarm->block_peak = sustained;
    if (++alarm->block_length == settings->span) {
        pw_spot_learn(&alarm->spot, alarm->block_peak);
        start_block(alarm);
    }
}

static void watch_for_calm(pw_alarm *alarm, float score)
{
    double limit = alarm->spot.threshold - pw_double(&alarm->settings->deadband);
    alarm->calm = !alarm->settling && (double)score - alarm->shift <= limit ? alarm->calm + 1 : 0;
    if (alarm->calm >= alarm->off_delay) {
        alarm->standing = false;
        alarm->since_clear = 0;
        pw_spot_learn(&alarm->spot, (double)INFINITY);
        start_block(alarm);
    }
}

pw_verdict pw_alarm_step(pw_alarm *alarm, float score)
{
    pw_verdict verdict = {alarm->spot.threshold + alarm->shift, score, false, pw_spot_at_ceiling(&alarm->spot)};
    if (!isnan(score)) {
        alarm->recent[alarm->next] = score;
        if (++alarm->next == alarm->settings->on_delay) alarm->next = 0;
        if (alarm->standing)
            watch_for_calm(alarm, score);
        else
            watch_for_fault(alarm);
        if (alarm->settling) alarm->settling--;
    }
    verdict.alarm = alarm->standing;
    return verdict;
}
