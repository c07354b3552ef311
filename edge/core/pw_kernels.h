/* The core's inner loops. A .c file includes this once for each instruction set, and gets the table KERNELS. */
#ifndef PW_KERNELS_H
#define PW_KERNELS_H

#include "pw_dense.h"
#include "pw_operations.h"

SPECIALIZED const float *values_of(const pw_node *node, const uint8_t *data, const float *scratch)
{
    return node->op == PW_CONSTANT ? (const float *)(data + node->arg) : scratch + node->place;
}

/* With vectors, each operation gets a loop of its own. Without, flash is scarce, and a family's cases fall through to
 * one loop. */
#if LANES > 1
#define CASE(operation, loop) case operation: loop(operation); break;
#define LAST_CASE CASE
#else
#define CASE(operation, loop) case operation:
#define LAST_CASE(operation, loop) case operation: loop(node->op); break;
#endif
#define UNARY(op) unary(op, a, out, pw_cells(node))
#define BINARY(op) binary(op, node, first, a, second, values_of(second, data, scratch), out)
#define REDUCE(op) reduce(op, node, first, a, out)

static const float *run(const pw_network *network, float *scratch)
{
    const pw_node *nodes = pw_nodes(network), *last = pw_last_node(network);
    const uint8_t *data = pw_data(network);
    for (const pw_node *node = nodes + 1; node <= last; node++) {
        if (node->op == PW_CONSTANT) continue;
        const pw_node *first = nodes + node->a, *second = nodes + node->b;
        const float *a = values_of(first, data, scratch);
        float *out = scratch + node->place;
        switch (node->op) {
        CASE(PW_RELU, UNARY)
        CASE(PW_TANH, UNARY)
        CASE(PW_SIGMOID, UNARY)
        CASE(PW_EXP, UNARY)
        CASE(PW_LOG, UNARY)
        CASE(PW_SQRT, UNARY)
        CASE(PW_ABS, UNARY)
        CASE(PW_SQUARE, UNARY)
        LAST_CASE(PW_COS, UNARY)
        CASE(PW_ADD, BINARY)
        CASE(PW_SUB, BINARY)
        CASE(PW_MUL, BINARY)
        CASE(PW_DIV, BINARY)
        CASE(PW_MIN, BINARY)
        LAST_CASE(PW_MAX, BINARY)
        CASE(PW_SUM, REDUCE)
        CASE(PW_LOWEST, REDUCE)
        LAST_CASE(PW_HIGHEST, REDUCE)
        case PW_DENSE: dense_float(node, (const float *)(data + node->arg), first, a, out); break;
        case PW_DENSE_INT8: dense_int8(node, (const float *)(data + node->arg), first, a, out); break;
        case PW_DENSE_SEEDED: dense_seeded(node, (const float *)(data + node->arg), first, a, out); break;
        case PW_SLICE: copy_block(out, node->cols, a + node->arg, first->cols, node); break;
        case PW_GATHER: gather(node, (const uint32_t *)(data + node->arg), a, first->cols, out); break;
        case PW_TRANSPOSE: transpose(node, a, out); break;
        case PW_CONCAT:
            copy_block(out, node->cols, a, first->cols, first);
            out += node->arg ? first->cols : pw_cells(first);
            copy_block(out, node->cols, values_of(second, data, scratch), second->cols, second);
            break;
        default: /* PW_RESHAPE and PW_SORT */
            if (out != a) copy_block(out, node->cols, a, node->cols, node);
            if (node->op == PW_SORT) sort_columns(out, node->rows, node->cols);
        }
    }
    return values_of(last, data, scratch);
}

static void filter(const pw_member *member, const float *ring, uint32_t newest, float *out)
{
    const uint32_t width = member->record->width;
    for (uint32_t col = 0; col < width; col += LANES) {
        uint32_t left = width - col;
        vec now = v_load_some(ring + (size_t)newest * width + col, left);
        vec falloff = -v_load_some(member->sharpness + col, left), pull = v_all(0), weight = v_all(member->taps[0]);
        for (uint32_t tap = 1; tap < member->record->taps; tap++) {
            size_t row = (newest + 1 - (1u << tap)) & (member->filter_rows - 1);
            vec difference = v_load_some(ring + row * width + col, left) - now;
            vec share = member->taps[tap] * v_exp(falloff * (difference * difference));
            pull += share * difference;
            weight += share;
        }
        v_store_some(out + col, now + pull / weight, left);
    }
}

/* NaN becomes the upper limit: an overflow must alarm. */
SPECIALIZED vec bounded(vec x)
{
    return v_at_least(v_pick(x < PW_VALUE_LIMIT, x, v_all(PW_VALUE_LIMIT)), v_all(-PW_VALUE_LIMIT));
}

static void smooth(const pw_band *stored, const float *values, float *smoothed, float *baselines)
{
    const pw_band band = *stored;
    for (uint32_t i = 0; i < band.count; i += LANES) {
        uint32_t left = band.count - i;
        vec kept = (1 - band.rate) * v_load_some(smoothed + i, left);
        vec baseline = band.follow > 0 ? v_load_some(baselines + i, left) : v_all(0);
        vec push = band.rate * (bounded(v_load_some(values + i, left)) - baseline);
        vec now = v_clip(kept + push, band.low, band.high);
        v_store_some(smoothed + i, now, left);
        if (band.follow > 0) {
            baseline += v_pick(v_abs(now) < band.gate, band.follow * now, v_all(0));
            v_store_some(baselines + i, v_clip(baseline, band.least, band.most), left);
        }
    }
}

static void bound(const float *values, float *out, uint32_t count)
{
    for (uint32_t i = 0; i < count; i += LANES)
        v_store_some(out + i, bounded(v_load_some(values + i, count - i)), count - i);
}

const pw_kernels KERNELS = {INSTRUCTION_SET, run, filter, smooth, bound};

#endif
