/* Runs jobs from stdin through the core's public functions, for tests on other processors and under sanitizers.
 *
 * A job is three words (bytes of pack, bytes of samples, bytes of state), then those three parts. Its answer is a row
 * of doubles: the status of pw_open; and if that is 0, the status of the self-test and of loading the state, the
 * numbers of tags and of samples, the arena's size, a row of result.h for each sample, and last the saved state.
 * Every block has exactly its size, so that a sanitizer sees a step over its edge.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "pw_internal.h"
#include "result.h"

#define LONGEST_SELF_TEST 1000 /* samples of warm-up; a mutation can ask for a hundred times more */

static void *read_block(size_t size)
{
    void *block = malloc(size);
    if (fread(block, 1, size, stdin) != size) exit(3);
    return block;
}

static void say(double value) { fwrite(&value, sizeof value, 1, stdout); }

static void stream(pw_engine *engine, const double *samples, size_t rows)
{
    size_t tags = pw_tag_count(engine);
    double *row = malloc(RESULT_LENGTH(tags) * sizeof *row);
    for (; rows; rows--, samples += 2 + tags) {
        if (samples[0] > 0) pw_restart(engine);
        pw_skip(engine, (uint32_t)samples[1]);
        write_result(engine, pw_step(engine, samples + 2), row);
        fwrite(row, sizeof *row, RESULT_LENGTH(tags), stdout);
    }
    free(row);
}

static void say_state(const pw_engine *engine)
{
    size_t size = pw_state_size(engine);
    uint8_t *odd = malloc(size + 1);
    if (pw_save_state(engine, odd + 1, size - 1) != 0 || pw_save_state(engine, odd + 1, size) != size) exit(4);
    say((double)size);
    fwrite(odd + 1, 1, size, stdout);
    free(odd);
}

static void run_job(const uint32_t sizes[3], const void *pack, const double *samples, const void *state)
{
    pw_engine *engine;
    size_t needed = pw_arena_size(pack, sizes[0]);
    void *arena = malloc(needed);
    if (needed && pw_open(&engine, pack, sizes[0], arena, needed - 1) == PW_OK) exit(5);
    pw_status status = pw_open(&engine, pack, sizes[0], arena, needed);
    say(status);
    if (status == PW_OK) {
        uint32_t tags = pw_tag_count(engine);
        size_t rows = sizes[1] / sizeof *samples / (2 + tags);
        if (strlen(pw_tag_name(engine, tags - 1)) >= sizes[0] || pw_tag_name(engine, tags)) exit(6);
        say(engine->pack.warm_up <= LONGEST_SELF_TEST ? (double)pw_self_test(engine) : -1);
        say(pw_load_state(engine, state, sizes[2]));
        say(tags);
        say((double)rows);
        say((double)needed);
        stream(engine, samples, rows);
        say_state(engine);
    }
    free(arena);
}

int main(void)
{
    uint32_t sizes[3];
    fputs(pw_best_kernels()->name, stderr);
    while (fread(sizes, sizeof sizes, 1, stdin) == 1) {
        void *pack = read_block(sizes[0]), *samples = read_block(sizes[1]), *state = read_block(sizes[2]);
        run_job(sizes, pack, samples, state);
        free(pack);
        free(samples);
        free(state);
    }
    return 0;
}
