/* A vector of LANES floats, on which + - * / work. The kernels are written once, against this.
 *
 * With GCC or Clang it is an AVX2, SSE2 or NEON register. Elsewhere, and with -DPW_SCALAR, it is one plain float.
 */
#ifndef PW_VECTOR_H
#define PW_VECTOR_H

#include "pw_internal.h"

#if defined(PW_SCALAR) || !defined(__GNUC__)
#define LANES 1
#elif defined(__AVX2__) && defined(__FMA__)
#include <immintrin.h>
#define LANES 8
#elif defined(__SSE2__)
#include <emmintrin.h>
#define LANES 4
#elif defined(__ARM_NEON)
#include <arm_neon.h>
#define LANES 4
#else
#define LANES 1
#endif

/* SPECIALIZED functions take constants that must fold away, and UNROLLED loops must keep their sums in registers. */
#if defined(__GNUC__)
#define SPECIALIZED static inline __attribute__((always_inline))
#define OUTLINED static __attribute__((noinline))
#else
#define SPECIALIZED static inline
#define OUTLINED static
#endif
#if defined(__clang__)
#define UNROLLED _Pragma("unroll")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define UNROLLED
#endif

#if LANES == 1

typedef float vec;
typedef uint32_t uvec;
typedef int32_t ivec; /* also the result of a comparison */

#define INSTRUCTION_SET "scalar"
#define LANE(vector, index) (*((void)(index), &(vector)))
SPECIALIZED vec v_all(float value) { return value; }
SPECIALIZED vec v_load(const float *from) { return *from; }
SPECIALIZED void v_store(float *to, vec value) { *to = value; }
SPECIALIZED vec v_pick(ivec condition, vec yes, vec no) { return condition ? yes : no; }
SPECIALIZED uint32_t v_true_lanes(ivec condition) { return (uint32_t)condition; } /* a bit for each lane */
SPECIALIZED vec v_from_int(ivec value) { return (float)value; }
SPECIALIZED vec v_load_bytes(const int8_t *from) { return *from; }
SPECIALIZED vec v_sqrt(vec x) { return sqrtf(x); }
#ifdef __FP_FAST_FMAF
SPECIALIZED vec v_fma(vec a, vec b, vec c) { return __builtin_fmaf(a, b, c); }
#else
SPECIALIZED vec v_fma(vec a, vec b, vec c) { return a * b + c; }
#endif

#else

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));
typedef int32_t ivec __attribute__((vector_size(4 * LANES)));
typedef float unaligned_vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define LANE(vector, index) ((vector)[index])
SPECIALIZED vec v_load(const float *from) { return *(const unaligned_vec *)from; }
SPECIALIZED void v_store(float *to, vec value) { *(unaligned_vec *)to = value; }

#if LANES == 8

#define INSTRUCTION_SET "avx2"
SPECIALIZED vec v_all(float value) { return _mm256_set1_ps(value); }
SPECIALIZED vec v_pick(ivec condition, vec yes, vec no) { return _mm256_blendv_ps(no, yes, (__m256)condition); }
SPECIALIZED uint32_t v_true_lanes(ivec condition) { return (uint32_t)_mm256_movemask_ps((__m256)condition); }
SPECIALIZED vec v_from_int(ivec value) { return _mm256_cvtepi32_ps((__m256i)value); }
SPECIALIZED vec v_sqrt(vec x) { return _mm256_sqrt_ps(x); }
SPECIALIZED vec v_fma(vec a, vec b, vec c) { return _mm256_fmadd_ps(a, b, c); }
SPECIALIZED vec v_load_bytes(const int8_t *from)
{
    return v_from_int((ivec)_mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)from)));
}

#elif defined(__SSE2__)

#define INSTRUCTION_SET "sse2"
SPECIALIZED vec v_all(float value) { return _mm_set1_ps(value); }
SPECIALIZED vec v_pick(ivec mask, vec yes, vec no) { return (vec)((mask & (ivec)yes) | (~mask & (ivec)no)); }
SPECIALIZED uint32_t v_true_lanes(ivec condition) { return (uint32_t)_mm_movemask_ps((__m128)condition); }
SPECIALIZED vec v_from_int(ivec value) { return _mm_cvtepi32_ps((__m128i)value); }
SPECIALIZED vec v_sqrt(vec x) { return _mm_sqrt_ps(x); }
SPECIALIZED vec v_fma(vec a, vec b, vec c) { return a * b + c; }
SPECIALIZED vec v_load_bytes(const int8_t *from)
{
    __m128i bytes = _mm_loadl_epi64((const void *)from), pairs = _mm_unpacklo_epi8(bytes, bytes);
    return v_from_int((ivec)_mm_unpacklo_epi16(pairs, pairs) >> 24);
}

#else

#define INSTRUCTION_SET "neon"
SPECIALIZED vec v_all(float value) { return (vec)vdupq_n_f32(value); }
SPECIALIZED vec v_pick(ivec mask, vec yes, vec no) { return (vec)((mask & (ivec)yes) | (~mask & (ivec)no)); }
SPECIALIZED uint32_t v_true_lanes(ivec condition)
{
    uint32x4_t bits = (uint32x4_t)((uvec)condition & (uvec){1, 2, 4, 8});
    uint32x2_t pairs = vorr_u32(vget_low_u32(bits), vget_high_u32(bits));
    return vget_lane_u32(vpadd_u32(pairs, pairs), 0);
}
SPECIALIZED vec v_from_int(ivec value) { return (vec)vcvtq_f32_s32((int32x4_t)value); }
SPECIALIZED vec v_load_bytes(const int8_t *from)
{
    return v_from_int((ivec)vmovl_s16(vget_low_s16(vmovl_s8(vld1_s8(from)))));
}
#ifdef __aarch64__
SPECIALIZED vec v_sqrt(vec x) { return (vec)vsqrtq_f32((float32x4_t)x); }
SPECIALIZED vec v_fma(vec a, vec b, vec c) { return (vec)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b); }
#else
SPECIALIZED vec v_sqrt(vec x) { return (vec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
SPECIALIZED vec v_fma(vec a, vec b, vec c) { return (vec)vmlaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b); }
#endif

#endif
#endif

/* Load or store the first `count` floats, or a whole vector if there are that many. Other lanes load as 0. */
SPECIALIZED vec v_load_some(const float *from, uint32_t count)
{
    if (LANES == 1 || count >= LANES) return v_load(from);
#if LANES == 8
    return _mm256_maskload_ps(from, (__m256i)((ivec){0, 1, 2, 3, 4, 5, 6, 7} < (int32_t)count));
#elif LANES == 4
    return (vec){from[0], count > 1 ? from[1] : 0, count > 2 ? from[2] : 0, 0};
#endif
}

SPECIALIZED void v_store_some(float *to, vec value, uint32_t count)
{
    if (LANES == 1 || count >= LANES) {
        v_store(to, value);
        return;
    }
#if LANES == 8
    /* In pieces, as a masked store is slow on AMD. */
    __m128 rest = _mm256_castps256_ps128(value);
    if (count & 4) {
        _mm_storeu_ps(to, rest);
        rest = _mm256_extractf128_ps(value, 1);
        to += 4;
        count -= 4;
    }
#elif LANES == 4
    vec rest = value;
#endif
#if LANES > 1
    if (count > 0) to[0] = rest[0];
    if (count > 1) to[1] = rest[1];
    if (count > 2) to[2] = rest[2];
#endif
}

typedef union {
    vec floats;
    uvec bits;
} reinterpreted;

SPECIALIZED uvec v_bits(vec value) { return ((reinterpreted){.floats = value}).bits; }
SPECIALIZED vec v_from_bits(uvec bits) { return ((reinterpreted){.bits = bits}).floats; }
SPECIALIZED vec v_abs(vec x) { return v_from_bits(v_bits(x) & 0x7FFFFFFFu); }

/* A NaN in x stays. On x86 each is one instruction, which the compiler does not find. */
#if LANES == 8
SPECIALIZED vec v_at_least(vec x, vec low) { return _mm256_max_ps(low, x); }
SPECIALIZED vec v_at_most(vec x, vec high) { return _mm256_min_ps(high, x); }
#else
SPECIALIZED vec v_at_least(vec x, vec low) { return v_pick(x < low, low, x); }
SPECIALIZED vec v_at_most(vec x, vec high) { return v_pick(x > high, high, x); }
#endif
SPECIALIZED vec v_clip(vec x, float low, float high) { return v_at_most(v_at_least(x, v_all(low)), v_all(high)); }

#endif
