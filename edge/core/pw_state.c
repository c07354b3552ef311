/* Saving and loading what must survive a reset. */
#include "pw_internal.h"

#define MAGIC 0x54535750u /* "PWST" */
#define VERSION 2u /* 1 for a pack with no watch */

/* After it come room for SPOT's whole capacity of peaks, so that a model's states all have one size, the
 * baselines, and the watch's state. */
typedef struct {
    pw_head head;
    char model[PW_MODEL_ID_BYTES];
    double threshold, seen, shift;
    uint32_t standing, peaks;
} record;

static uint32_t checksum(const void *state, size_t size)
{
    return pw_crc32((const uint8_t *)state + sizeof(pw_head), size - sizeof(pw_head));
}

static size_t baselines_offset(const pw_engine *engine)
{
    return sizeof(record) + engine->pack.spot->capacity * sizeof(float);
}

static size_t baselines_size(const pw_engine *engine) { return engine->pack.baselines * sizeof(float); }

static size_t watch_offset(const pw_engine *engine) { return baselines_offset(engine) + baselines_size(engine); }

size_t pw_state_size(const pw_engine *engine) { return watch_offset(engine) + engine->watch.size; }

size_t pw_save_state(const pw_engine *engine, void *state, size_t size)
{
    const pw_alarm *alarm = &engine->alarm;
    if (size < pw_state_size(engine)) return 0;
    size = pw_state_size(engine);
    record saved = {{MAGIC, engine->pack.watch ? VERSION : 1, (uint32_t)size, 0}, "", alarm->spot.threshold,
                    alarm->spot.seen, alarm->shift, alarm->standing, alarm->spot.count};
    memcpy(saved.model, engine->pack.model->id, sizeof saved.model);
    memset(state, 0, size);
    memcpy(state, &saved, sizeof saved);
    memcpy((uint8_t *)state + sizeof saved, alarm->spot.peaks, alarm->spot.count * sizeof(float));
    memcpy((uint8_t *)state + baselines_offset(engine), engine->scorer.baselines, baselines_size(engine));
    memcpy((uint8_t *)state + watch_offset(engine), engine->watch.state, engine->watch.size);
    saved.head.checksum = checksum(state, size);
    memcpy(state, &saved.head, sizeof saved.head);
    return size;
}

pw_status pw_load_state(pw_engine *engine, const void *state, size_t size)
{
    record saved;
    if (size < sizeof saved) return PW_TRUNCATED;
    memcpy(&saved, state, sizeof saved);
    if (saved.head.magic != MAGIC) return PW_WRONG_KIND;
    if (saved.head.version > VERSION) return PW_TOO_NEW;
    if (size < saved.head.size) return PW_TRUNCATED;
    if (saved.head.size < sizeof saved || saved.head.checksum != checksum(state, saved.head.size))
        return PW_BAD_CHECKSUM;
    if (saved.head.size != pw_state_size(engine) || memcmp(saved.model, engine->pack.model->id, sizeof saved.model))
        return PW_OTHER_MODEL;

    const uint8_t *peaks = (const uint8_t *)state + sizeof saved;
    const uint8_t *baselines = (const uint8_t *)state + baselines_offset(engine);
    const uint8_t *watch = (const uint8_t *)state + watch_offset(engine);
    if (!pw_finite(saved.shift) || !pw_spot_check(engine->pack.spot, saved.threshold, saved.seen, peaks, saved.peaks) ||
        !pw_baselines_check(&engine->pack, baselines) ||
        (engine->pack.watch && !pw_watch_state_check(&engine->watch, watch)))
        return PW_MALFORMED;
    memcpy(engine->watch.state, watch, engine->watch.size);
    if (engine->pack.watch) pw_watch_skip(&engine->watch, 0);
    memcpy(engine->scorer.baselines, baselines, baselines_size(engine));
    pw_spot_start(&engine->alarm.spot, saved.threshold, saved.seen, peaks, saved.peaks);
    engine->alarm.shift = saved.shift;
    engine->alarm.standing = saved.standing != 0;
    pw_alarm_restart(&engine->alarm);
    return PW_OK;
}
