/* Checking a network, so that the kernels need no checks of their own. It mirrors edge/pack/network.py. */
#include "pw_internal.h"

#define MAX_NODES 65535u
#define MAX_CELLS (1ul << 24)

static bool is_dense(unsigned op) { return op >= PW_DENSE && op <= PW_DENSE_SEEDED; }
static bool is_unary(unsigned op) { return op >= PW_RELU && op <= PW_COS; }
static bool is_binary(unsigned op) { return op >= PW_ADD && op <= PW_MAX; }
static bool is_reduction(unsigned op) { return op >= PW_SUM && op <= PW_HIGHEST; }

static bool has_shape(const pw_node *node, uint32_t rows, uint32_t cols)
{
    return node->rows == rows && node->cols == cols;
}

static bool broadcasts(uint32_t a, uint32_t b, uint32_t to)
{
    return (a == to && (b == to || b == 1)) || (a == 1 && b == to);
}

static bool shape_fits(const pw_node *node, const pw_node *a, const pw_node *b)
{
    if (is_dense(node->op)) return node->rows == a->rows && a->cols <= MAX_CELLS / node->cols;
    if (is_unary(node->op) || node->op == PW_SORT) return has_shape(node, a->rows, a->cols);
    if (is_binary(node->op))
        return broadcasts(a->rows, b->rows, node->rows) && broadcasts(a->cols, b->cols, node->cols);
    if (is_reduction(node->op))
        return node->arg == 0 ? has_shape(node, 1, a->cols) : node->arg == 1 && has_shape(node, a->rows, 1);
    switch (node->op) {
    case PW_CONSTANT:
        return true;
    case PW_SLICE:
        return node->arg < pw_cells(a) && node->arg / a->cols + node->rows <= a->rows &&
               node->arg % a->cols + node->cols <= a->cols;
    case PW_GATHER:
        return node->rows == a->rows;
    case PW_CONCAT:
        if (node->arg == 0) return a->cols == b->cols && has_shape(node, (uint32_t)a->rows + b->rows, a->cols);
        return node->arg == 1 && a->rows == b->rows && has_shape(node, a->rows, a->cols + b->cols);
    case PW_RESHAPE:
        return pw_cells(node) == pw_cells(a);
    case PW_TRANSPOSE:
        return has_shape(node, a->cols, a->rows);
    default:
        return false;
    }
}

static uint32_t data_size(const pw_node *node, uint32_t inputs)
{
    switch (node->op) {
    case PW_CONSTANT: return 4 * pw_cells(node);
    case PW_DENSE: return 4 * node->cols * (1 + inputs);
    case PW_DENSE_INT8: return node->cols * (8 + inputs);
    case PW_DENSE_SEEDED: return 8;
    case PW_GATHER: return 4 * node->cols;
    default: return 0;
    }
}

static bool data_fits(const pw_network *network, const pw_node *node, uint32_t inputs, pw_totals *totals)
{
    uint32_t size = data_size(node, inputs);
    if (!size) return true;
    if (node->arg % 4 || node->arg > network->data_size || size > network->data_size - node->arg) return false;
    totals->weight_bytes += node->op == PW_DENSE_SEEDED ? inputs * node->cols : size;
    if (totals->weight_bytes > PW_MAX_WEIGHT_BYTES) return false;
    if (node->op == PW_GATHER) {
        const uint32_t *columns = (const uint32_t *)(pw_data(network) + node->arg);
        for (uint32_t i = 0; i < node->cols; i++)
            if (columns[i] >= inputs) return false;
    }
    return true;
}

/* A result lies clear of its operand, or exactly on it if the operation can work in place. */
static bool spares(const pw_node *node, const pw_node *operand)
{
    if (operand->op == PW_CONSTANT || operand->place + pw_cells(operand) <= node->place ||
        node->place + pw_cells(node) <= operand->place)
        return true;
    bool in_place = is_unary(node->op) || is_binary(node->op) || node->op == PW_RESHAPE || node->op == PW_SORT;
    return in_place && operand->place == node->place && pw_cells(operand) == pw_cells(node);
}

static uint64_t operations(const pw_node *node, const pw_node *a)
{
    uint32_t for_each_cell = is_dense(node->op) ? a->cols : node->op == PW_SORT ? node->rows : 1;
    return (uint64_t)pw_cells(is_reduction(node->op) ? a : node) * for_each_cell;
}

bool pw_network_check(const pw_network *network, pw_totals *totals)
{
    const pw_node *nodes = pw_nodes(network);
    if (network->nodes < 1 || network->nodes > MAX_NODES || pw_last_node(network)->rows != 1) return false;
    uint64_t all_cells = 0;
    for (uint32_t index = 0; index < network->nodes; index++) {
        const pw_node *node = nodes + index;
        if (!node->rows || !node->cols || node->cols > MAX_CELLS / node->rows) return false;
        uint32_t cells = pw_cells(node);
        all_cells += cells;
        if (node->op != PW_CONSTANT && (cells > network->scratch || node->place > network->scratch - cells))
            return false;
        if (index == 0) {
            if (node->op != PW_INPUT || node->a || node->b) return false;
            continue;
        }
        if (node->a >= index || node->b >= index) return false;
        const pw_node *a = nodes + node->a, *b = nodes + node->b;
        if (!shape_fits(node, a, b) || !data_fits(network, node, a->cols, totals)) return false;
        if (node->op == PW_CONSTANT) continue;
        if (!spares(node, a) || ((is_binary(node->op) || node->op == PW_CONCAT) && !spares(node, b))) return false;
        totals->operations += operations(node, a);
    }
    return network->scratch <= all_cells && totals->operations <= PW_MAX_OPERATIONS;
}
