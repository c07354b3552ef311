/* Streams a file through the model on a bare Cortex-M4F, and measures the model. Files go through semihosting.
 *
 * samples.bin: for each sample, a double that is 1 if the engine must restart first, the samples lost before it, then
 * the values.
 * results.bin: a row of result.h for each sample. figures.bin: the struct `figures`.
 */
#include <math.h>

#include "plantwatch_model.h"
#include "result.h"

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TIMER_CONTROL (*(volatile uint32_t *)0x40000000)
#define TIMER_VALUE (*(volatile uint32_t *)0x40000004) /* counts down */
#define TIMER_RELOAD (*(volatile uint32_t *)0x40000008)
#define STACK_WORDS 4096
#define PAINT 0xC5A35C3Au

enum { SYS_OPEN = 0x01, SYS_WRITE0 = 0x04, SYS_WRITE = 0x05, SYS_READ = 0x06, SYS_EXIT = 0x18 };
enum { READ_BINARY = 1, WRITE_BINARY = 5 };
enum { EXIT_CLEANLY = 0x20026, EXIT_IN_ERROR = 0x20023 };

extern uint32_t flash_start[], flash_end[], data_image[], ram_start[], data_end[], ram_end[], stack_top[];

static uint64_t arena[PW_MODEL_ARENA_BYTES / 8] __attribute__((section(".arena")));
static double sample[2 + PW_MODEL_TAGS], result[RESULT_LENGTH(PW_MODEL_TAGS)];
static uint8_t saved[PW_MODEL_STATE_BYTES];
static struct {
    uint64_t flash, data, arena, stack, scored, ticks, most_ticks;
} figures;

static uintptr_t ask_host(uintptr_t operation, const void *arguments)
{
    register uintptr_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

#define OPEN(name, mode) ask_host(SYS_OPEN, (uintptr_t[]){(uintptr_t)(name), mode, sizeof(name) - 1})

/* Whether all of the bytes were read or written. */
static bool transfer(uintptr_t operation, uintptr_t file, void *bytes, size_t size)
{
    return ask_host(operation, (uintptr_t[]){file, (uintptr_t)bytes, size}) == 0;
}

static void fail(const char *why)
{
    ask_host(SYS_WRITE0, why);
    ask_host(SYS_EXIT, (const void *)EXIT_IN_ERROR);
}

static void write_to(uintptr_t file, void *bytes, size_t size)
{
    if (!transfer(SYS_WRITE, file, bytes, size)) fail("cannot write the results");
}

static void fault(void) { fail("the processor faulted"); }

/* Every call into the core is made from this one frame, so the core's stack is what lies below it. */
static __attribute__((noinline)) void stream(void)
{
    volatile uint32_t *frame;
    __asm__ volatile("mov %0, sp" : "=r"(frame));
    for (volatile uint32_t *word = frame - STACK_WORDS; word < frame; word++) *word = PAINT;

    pw_engine *engine;
    pw_status status = pw_open(&engine, pw_model_pack, sizeof pw_model_pack, arena, sizeof arena);
    if (status == PW_OK) status = pw_self_test(engine);
    if (status == PW_OK) status = pw_load_state(engine, saved, pw_save_state(engine, saved, sizeof saved));
    if (status != PW_OK) fail(pw_status_text(status));

    uintptr_t samples = OPEN("samples.bin", READ_BINARY), results = OPEN("results.bin", WRITE_BINARY);
    while (transfer(SYS_READ, samples, sample, sizeof sample)) {
        if (sample[0] > 0) pw_restart(engine);
        pw_skip(engine, (uint32_t)sample[1]);
        uint32_t before = TIMER_VALUE;
        pw_verdict verdict = pw_step(engine, sample + 2);
        uint32_t ticks = before - TIMER_VALUE;
        if (!isnan(verdict.score)) {
            figures.scored++;
            figures.ticks += ticks;
            if (ticks > figures.most_ticks) figures.most_ticks = ticks;
        }
        write_result(engine, verdict, result);
        write_to(results, result, sizeof result);
    }

    volatile uint32_t *deepest = frame - STACK_WORDS;
    while (*deepest == PAINT) deepest++;
    figures.stack = (uintptr_t)frame - (uintptr_t)deepest;
}

/* The emulator's memory starts as zeros, so only the initialized data needs setting up. */
void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb" ::: "memory");
    for (size_t i = 0; i < ((uintptr_t)data_end - (uintptr_t)ram_start) / 4; i++) ram_start[i] = data_image[i];
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;

    stream();
    figures.flash = (uintptr_t)flash_end - (uintptr_t)flash_start;
    figures.arena = sizeof arena;
    figures.data = (uintptr_t)ram_end - (uintptr_t)ram_start - sizeof arena;
    write_to(OPEN("figures.bin", WRITE_BINARY), &figures, sizeof figures);
    ask_host(SYS_EXIT, (const void *)EXIT_CLEANLY);
}

static const struct {
    const void *stack;
    void (*handlers[6])(void);
} vectors __attribute__((section(".vectors"), used)) = {stack_top, {reset, fault, fault, fault, fault, fault}};
