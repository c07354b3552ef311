/* The plantwatch core: scores a stream of samples with a pack, and keeps the alarm's state.
 *
 * It reads the pack in place, works in one arena that the caller provides, and has no global state. Engines are
 * independent of each other; one engine must not be used by two threads at once.
 */
#ifndef PLANTWATCH_H
#define PLANTWATCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PW_MOST_TAGS_NAMED 5

typedef struct pw_engine pw_engine;

typedef enum {
    PW_OK = 0,
    PW_WRONG_KIND, /* not a pack, or not a saved state; or the processor is big-endian */
    PW_TOO_NEW,
    PW_TRUNCATED,
    PW_BAD_CHECKSUM,
    PW_MALFORMED,
    PW_MISALIGNED,
    PW_ARENA_TOO_SMALL,
    PW_OTHER_MODEL,
    PW_SELF_TEST_FAILED
} pw_status;

typedef struct {
    double threshold;
    float score; /* high is anomalous; NaN during warm-up, and when every tag is missing */
    bool alarm;  /* after the delays and the deadband: what an operator should see */
    bool drift;  /* the threshold has followed the scores as far up as it may: train again */
} pw_verdict;

typedef struct {
    uint32_t tag;
    float share; /* of all the blame, from 0 to 1 */
} pw_fault;

/* A few words on `status`, for a log. */
const char *pw_status_text(pw_status status);

/* Bytes of arena that a pack needs, the same on every processor; 0 if the pack is unusable. */
size_t pw_arena_size(const void *pack, size_t pack_size);

/* Check the whole pack and start an engine in the arena; on failure `*engine` is NULL. The pack must be aligned to 4
 * bytes and the arena to 8, and both must stay where they are while the engine is in use. */
pw_status pw_open(pw_engine **engine, const void *pack, size_t pack_size, void *arena, size_t arena_size);

/* Score a built-in stream and compare with the exporter's scores. The engine then warms up again and has forgotten
 * the drift that it followed, so call this before pw_load_state. */
pw_status pw_self_test(pw_engine *engine);

/* Score and judge one sample: one value for each tag, in plant units. Pass NAN for a value that is missing. */
pw_verdict pw_step(pw_engine *engine, const double *sample);

/* Warm up again, after a gap of more than 30 periods. What pw_save_state saves stays. */
void pw_restart(pw_engine *engine);

/* The tags to name for the latest score, worst first. Returns how many there are. */
size_t pw_tags_at_fault(const pw_engine *engine, pw_fault faults[PW_MOST_TAGS_NAMED]);

/* One tag's blame (0 or more) and expected value (plant units), as of the latest step; NaN if there is no such tag. */
float pw_blame(const pw_engine *engine, uint32_t tag);
double pw_expected(const pw_engine *engine, uint32_t tag);

uint32_t pw_tag_count(const pw_engine *engine);
const char *pw_tag_name(const pw_engine *engine, uint32_t tag); /* UTF-8; NULL if there is no such tag */
double pw_period(const pw_engine *engine); /* seconds between samples; 0 if the history had no times */

/* What must survive a reset: the threshold and what it has learned, the drift that was followed, and whether the alarm
 * stands. The bytes carry a version, the model's id and a checksum, need no alignment, and suit every processor. */
size_t pw_state_size(const pw_engine *engine);
/* Returns the bytes written: pw_state_size(), or 0 if `size` is less. */
size_t pw_save_state(const pw_engine *engine, void *state, size_t size);
/* A state that is refused changes nothing. */
pw_status pw_load_state(pw_engine *engine, const void *state, size_t size);

#ifdef __cplusplus
}
#endif

#endif
