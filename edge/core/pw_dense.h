/* Dense layers. Weights lie [input][output], so that a vector of weights meets one input at a time. */
#ifndef PW_DENSE_H
#define PW_DENSE_H

#include "pw_vector.h"

#define MOST_SUMS 12 /* vectors: with the weights and an input, they fill the 16 registers of x86-64 */

typedef struct {
    const float *bias, *scale;
    const void *weights;
    uint32_t inputs, cols;
    bool after_relu;
} layer;

/* One tile's size, which is a constant wherever it is used. A narrow tile splits its inputs into `strands`, so that
 * a multiply-add need not wait for the one before. */
typedef struct {
    unsigned rows, vectors, strands;
    bool int8;
} tiling;

/* Add one input's share to a tile's sums. The last vector may take in weights beyond the row, and up to 28 bytes
 * beyond the layer: those are inside the pack, and their lanes are never stored. */
SPECIALIZED void accumulate(vec *sums, const float *x, uint32_t inputs, const void *weights, tiling tile)
{
    UNROLLED for (unsigned v = 0; v < tile.vectors; v++) {
        vec w = tile.int8 ? v_load_bytes((const int8_t *)weights + v * LANES)
                          : v_load((const float *)weights + v * LANES);
        UNROLLED for (unsigned r = 0; r < tile.rows; r++)
            sums[r * tile.vectors + v] = v_fma(v_all(x[(size_t)r * inputs]), w, sums[r * tile.vectors + v]);
    }
}

SPECIALIZED void accumulate_all(vec *sums, const float *x, uint32_t inputs, const uint8_t *weights, size_t stride,
                                tiling tile)
{
    const unsigned count = tile.rows * tile.vectors;
    for (uint32_t left = inputs / tile.strands; left; left--) {
        UNROLLED for (unsigned s = 0; s < tile.strands; s++, weights += stride)
            accumulate(sums + s * count, x++, inputs, weights, tile);
    }
    for (uint32_t left = inputs % tile.strands; left; left--, weights += stride)
        accumulate(sums, x++, inputs, weights, tile);
    UNROLLED for (unsigned i = count; i < count * tile.strands; i++) sums[i % count] += sums[i];
}

#if LANES > 1
/* After a ReLU about half of the inputs are 0. Going by a mask of the others takes no branch for each input. */
SPECIALIZED void accumulate_nonzero(vec *sums, const float *x, uint32_t inputs, const uint8_t *weights, size_t stride,
                                    tiling tile)
{
    for (uint32_t first = 0; first < inputs; first += 64) {
        uint64_t nonzero = 0;
        for (uint32_t i = first; i < inputs && i < first + 64; i += LANES)
            nonzero |= (uint64_t)v_true_lanes(v_load_some(x + i, inputs - i) != 0.0f) << (i - first);
        for (; nonzero; nonzero &= nonzero - 1) {
            size_t i = first + (size_t)__builtin_ctzll(nonzero);
            accumulate(sums, x + i, inputs, weights + i * stride, tile);
        }
    }
}
#endif

SPECIALIZED void dense_tile(const layer *of, const float *x, float *y, uint32_t col, tiling tile)
{
    const unsigned count = tile.rows * tile.vectors;
    const uint32_t inputs = of->inputs, cols = of->cols;
    const size_t item = tile.int8 ? 1 : sizeof(float), stride = cols * item;
    const uint8_t *weights = (const uint8_t *)of->weights + col * item;
    vec sums[MOST_SUMS];
    UNROLLED for (unsigned i = 0; i < count * tile.strands; i++) sums[i] = v_all(0);

#if LANES > 1
    if (tile.int8 && tile.vectors == 8 && of->after_relu) /* a float weight might be infinite */
        accumulate_nonzero(sums, x, inputs, weights, stride, tile);
    else
#endif
        accumulate_all(sums, x, inputs, weights, stride, tile);

    UNROLLED for (unsigned v = 0; v < tile.vectors; v++, col += LANES) {
        uint32_t left = v + 1 < tile.vectors ? LANES : cols - col;
        vec bias = v_load_some(of->bias + col, left);
        vec scale = tile.int8 ? v_load_some(of->scale + col, left) : bias;
        UNROLLED for (unsigned r = 0; r < tile.rows; r++) {
            vec sum = sums[r * tile.vectors + v];
            v_store_some(y + (size_t)r * cols + col, tile.int8 ? v_fma(sum, scale, bias) : sum + bias, left);
        }
    }
}

/* As many tiles as fit from column `col` on. Returns the first column that is left. */
SPECIALIZED uint32_t dense_tiles(const layer *of, const float *x, float *y, uint32_t col, tiling tile)
{
    for (; col + (tile.vectors - 1) * LANES < of->cols; col += tile.vectors * LANES) dense_tile(of, x, y, col, tile);
    return col;
}

SPECIALIZED void dense_rows(const layer *of, const float *x, float *y, uint32_t rows, bool int8)
{
#if LANES > 1
    for (; rows >= 4; rows -= 4, x += 4 * (size_t)of->inputs, y += 4 * (size_t)of->cols) {
        uint32_t col = dense_tiles(of, x, y, 0, (tiling){4, 3, 1, int8});
        col = dense_tiles(of, x, y, col, (tiling){4, 2, 1, int8});
        dense_tiles(of, x, y, col, (tiling){4, 1, 2, int8});
    }
#endif
    for (; rows; rows--, x += of->inputs, y += of->cols) {
#if LANES > 1
        uint32_t col = dense_tiles(of, x, y, 0, (tiling){1, 8, 1, int8});
        col = dense_tiles(of, x, y, col, (tiling){1, 4, 2, int8});
        col = dense_tiles(of, x, y, col, (tiling){1, 2, 4, int8});
        dense_tiles(of, x, y, col, (tiling){1, 1, 4, int8});
#else
        dense_tiles(of, x, y, dense_tiles(of, x, y, 0, (tiling){1, 4, 1, int8}), (tiling){1, 1, 1, int8});
#endif
    }
}

OUTLINED void dense_float(const pw_node *node, const float *data, const pw_node *operand, const float *x, float *y)
{
    const layer of = {data, NULL, data + node->cols, operand->cols, node->cols, false};
    dense_rows(&of, x, y, node->rows, false);
}

OUTLINED void dense_int8(const pw_node *node, const float *data, const pw_node *operand, const float *x, float *y)
{
    const uint32_t cols = node->cols;
    const layer of = {data, data + cols, data + 2 * cols, operand->cols, cols, operand->op == PW_RELU};
    dense_rows(&of, x, y, node->rows, true);
}

/* Byte `index` of each word as a signed number, times SEEDED_UNIT. */
#if LANES == 8
#define SEEDED_UNIT 0x1p24f
SPECIALIZED vec seeded_weights(uvec words, unsigned index)
{
    const uvec to_the_top = (uvec){0, 4, 8, 12, 0, 4, 8, 12} << 24 | 0x808080u;
    return v_from_int((ivec)_mm256_shuffle_epi8((__m256i)words, (__m256i)(to_the_top + (index << 24))));
}
#else
#define SEEDED_UNIT 1.0f
SPECIALIZED vec seeded_weights(uvec words, unsigned index)
{
    return v_from_int((ivec)(words << (24 - 8 * index)) >> 24);
}
#endif

/* Each lane makes one word for each input, and so serves four neighbouring columns. */
OUTLINED void dense_seeded(const pw_node *node, const float *data, const pw_node *operand, const float *x, float *y)
{
    const uint32_t inputs = operand->cols, cols = node->cols;
    const uint32_t seed = *(const uint32_t *)(data + 1), step = (cols + 3) / 4 * PW_SEED_STEP;
    for (uint32_t row = 0; row < node->rows; row++, x += inputs, y += cols) {
        for (uint32_t col = 0; col < cols; col += 4 * LANES) {
            uvec counter = {0};
            vec sums[4] = {v_all(0), v_all(0), v_all(0), v_all(0)};
            UNROLLED for (uint32_t lane = 0; lane < LANES; lane++) LANE(counter, lane) = col / 4 + lane;
            counter *= PW_SEED_STEP;
            for (uint32_t i = 0; i <= inputs; i++, counter += step) {
                vec input = v_all((i < inputs ? x[i] : 1) / SEEDED_UNIT); /* the last row is the bias */
                uvec words = counter;
                PW_SEED_MIX(words, seed);
                UNROLLED for (unsigned b = 0; b < 4; b++) sums[b] = v_fma(input, seeded_weights(words, b), sums[b]);
            }
            float results[4][LANES];
            UNROLLED for (unsigned b = 0; b < 4; b++) v_store(results[b], sums[b] * data[0]);
            for (uint32_t i = 0; i < 4 * LANES && col + i < cols; i++) y[col + i] = results[i % 4][i / 4];
        }
    }
}

#endif
