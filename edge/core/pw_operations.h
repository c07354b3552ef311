/* Every network operation except the dense ones. edge/engines/operations.py defines them, NaN included. */
#ifndef PW_OPERATIONS_H
#define PW_OPERATIONS_H

#include "pw_math.h"

SPECIALIZED void copy(float *to, const float *from, uint32_t count)
{
    for (uint32_t i = 0; i < count; i += LANES) v_store_some(to + i, v_load_some(from + i, count - i), count - i);
}

SPECIALIZED vec apply(unsigned op, vec x)
{
    switch (op) {
    case PW_RELU: return v_at_least(x, v_all(0));
    case PW_TANH: return v_tanh(x);
    case PW_SIGMOID: return 1.0f / (1.0f + v_exp(-x));
    case PW_EXP: return v_exp(x);
    case PW_LOG: return v_log(x);
    case PW_SQRT: return v_sqrt(x);
    case PW_ABS: return v_abs(x);
    case PW_SQUARE: return x * x;
    default: return v_cos(x);
    }
}

SPECIALIZED vec combine(unsigned op, vec a, vec b)
{
    switch (op) {
    case PW_ADD: case PW_SUM: return a + b;
    case PW_SUB: return a - b;
    case PW_MUL: return a * b;
    case PW_DIV: return a / b;
    case PW_MIN: case PW_LOWEST: return v_pick(b == b, v_at_most(a, b), b);
    default: return v_pick(b == b, v_at_least(a, b), b);
    }
}

SPECIALIZED void unary(unsigned op, const float *a, float *out, uint32_t count)
{
    for (; count >= LANES; count -= LANES, a += LANES, out += LANES) v_store(out, apply(op, v_load(a)));
    if (count) v_store_some(out, apply(op, v_load_some(a, count)), count);
}

/* One side of a binary operation. A step of 0 repeats the side along that axis. */
typedef struct {
    const float *values;
    uint32_t row_step, col_step;
} side;

SPECIALIZED side side_of(const pw_node *node, const float *values)
{
    return (side){values, node->rows > 1 ? node->cols : 0, node->cols > 1};
}

SPECIALIZED vec side_load(side from, uint32_t col, uint32_t count)
{
    if (LANES == 1) return v_load(from.values + col * from.col_step);
    return from.col_step ? v_load_some(from.values + col, count) : v_all(*from.values);
}

SPECIALIZED void binary(unsigned op, const pw_node *node, const pw_node *left, const float *left_values,
                        const pw_node *right, const float *right_values, float *out)
{
    uint32_t rows = node->rows, cols = node->cols, cells = rows * cols;
    side a = side_of(left, left_values), b = side_of(right, right_values);
    uint32_t a_cells = pw_cells(left), b_cells = pw_cells(right);
    if (rows > 1 && (a_cells == cells || a_cells == 1) && (b_cells == cells || b_cells == 1)) {
        rows = 1, cols = cells; /* one long row fills the vectors better */
        a.col_step = a_cells > 1, b.col_step = b_cells > 1;
    }
    for (; rows; rows--, a.values += a.row_step, b.values += b.row_step, out += cols) {
        uint32_t col = 0;
        for (; col + LANES <= cols; col += LANES)
            v_store(out + col, combine(op, side_load(a, col, LANES), side_load(b, col, LANES)));
        uint32_t rest = cols - col;
        if (LANES > 1 && rest)
            v_store_some(out + col, combine(op, side_load(a, col, rest), side_load(b, col, rest)), rest);
    }
}

SPECIALIZED float reduce_row(unsigned op, const float *row, uint32_t count)
{
    vec total = v_all(*row);
    uint32_t done = 1;
    if (LANES > 1 && count >= 2 * LANES) {
        vec lanes = v_load(row);
        for (done = LANES; done + LANES <= count; done += LANES) lanes = combine(op, lanes, v_load(row + done));
        total = lanes;
        UNROLLED for (int lane = 1; lane < LANES; lane++) total = combine(op, total, v_all(LANE(lanes, lane)));
    }
    for (; done < count; done++) total = combine(op, total, v_all(row[done]));
    return LANE(total, 0);
}

SPECIALIZED void reduce(unsigned op, const pw_node *node, const pw_node *of, const float *a, float *out)
{
    uint32_t rows = of->rows, cols = of->cols;
    if (node->cols == 1) { /* along each row, or down a single column */
        uint32_t length = node->arg ? cols : rows;
        for (uint32_t row = 0; row < node->rows; row++) out[row] = reduce_row(op, a + (size_t)row * length, length);
        return;
    }
    for (uint32_t col = 0; col < cols; col += LANES) {
        vec total = v_load_some(a + col, cols - col);
        for (size_t row = 1; row < rows; row++)
            total = combine(op, total, v_load_some(a + row * cols + col, cols - col));
        v_store_some(out + col, total, cols - col);
    }
}

/* Shell's sort of each column, with NaN last. */
OUTLINED void sort_columns(float *values, uint32_t rows, uint32_t cols)
{
    uint32_t gap = 1, cells = rows * cols;
    while (gap < rows / 9) gap = 3 * gap + 1;
    for (; gap; gap /= 3) {
        uint32_t stride = gap * cols;
        for (uint32_t cell = stride; cell < cells; cell++) {
            float value = values[cell];
            if (isnan(value)) continue;
            uint32_t to = cell;
            for (; to >= stride && !(values[to - stride] <= value); to -= stride) values[to] = values[to - stride];
            values[to] = value;
        }
    }
}

OUTLINED void copy_block(float *to, uint32_t to_step, const float *from, uint32_t from_step, const pw_node *shape)
{
    uint32_t rows = shape->rows, cols = shape->cols;
    if (to_step == cols && from_step == cols) cols *= rows, rows = 1;
    for (size_t row = 0; row < rows; row++) copy(to + row * to_step, from + row * from_step, cols);
}

static void gather(const pw_node *node, const uint32_t *columns, const float *a, uint32_t a_cols, float *out)
{
    for (uint32_t row = 0; row < node->rows; row++, a += a_cols)
        for (uint32_t col = 0; col < node->cols; col++) *out++ = a[columns[col]];
}

static void transpose(const pw_node *node, const float *a, float *out)
{
    for (size_t row = 0; row < node->rows; row++)
        for (size_t col = 0; col < node->cols; col++) *out++ = a[col * node->rows + row];
}

#endif
