/* exp, log, tanh and cos on vectors, to a few units in the last place of a float.
 *
 * libm's take one value at a time, and its cosf alone would take a quarter of the core's flash.
 */
#ifndef PW_MATH_H
#define PW_MATH_H

#include "pw_vector.h"

/* Adding this rounds a float below 2^22 to a whole number, which can then be read from the low bits of the sum. */
#define ROUNDER 12582912.0f
/* ln 2 in two parts. The first has few bits, so that its product with an exponent is exact. */
#define LN2_HEAD 0.693145751953125f
#define LN2_TAIL 1.42860682e-6f

/* One step of Horner's rule. */
SPECIALIZED vec horner(vec sum, vec x, float coefficient) { return v_fma(sum, x, v_all(coefficient)); }

SPECIALIZED vec power_of_two(ivec exponent) { return v_from_bits(((uvec)exponent + 127u) << 23); }

/* Splits e^x into 2^exponent * (1 + result). */
SPECIALIZED vec exp_parts(vec x, ivec *exponent)
{
    vec rounded = v_fma(x, v_all(1.44269504f), v_all(ROUNDER)), whole = rounded - ROUNDER;
    vec r = v_fma(whole, v_all(-LN2_TAIL), v_fma(whole, v_all(-LN2_HEAD), x)), r2 = r * r;
    *exponent = (ivec)(v_bits(rounded) - v_bits(v_all(ROUNDER)));
    /* Taylor's series, in pairs of terms that do not wait for each other. */
    vec sum = horner(v_all(1 / 5040.0f), r, 1 / 720.0f);
    sum = v_fma(sum, r2, horner(v_all(1 / 120.0f), r, 1 / 24.0f));
    sum = v_fma(sum, r2, horner(v_all(1 / 6.0f), r, 0.5f));
    return v_fma(sum, r2, r);
}

static inline vec v_exp(vec x)
{
    ivec exponent;
    vec fraction = exp_parts(v_clip(x, -104.0f, 89.0f), &exponent);
    /* In two factors, so that it overflows and underflows where it should. */
    ivec half = exponent >> 1;
    return (fraction + 1.0f) * power_of_two(half) * power_of_two(exponent - half);
}

static inline vec v_tanh(vec x)
{
    ivec exponent;
    vec fraction = exp_parts(v_clip(x + x, -20.0f, 20.0f), &exponent), power = power_of_two(exponent);
    vec less_one = v_fma(fraction, power, power - 1.0f); /* e^2x - 1, without cancellation near 0 */
    return less_one / (less_one + 2.0f);
}

static inline vec v_log(vec x)
{
    ivec subnormal = x < 0x1p-126f;
    uvec bits = v_bits(v_pick(subnormal, x * 0x1p23f, x));
    /* x = 2^exponent * m, with m between the square roots of 1/2 and of 2. */
    ivec exponent = (ivec)(bits - v_bits(v_all(0.70710678f))) >> 23;
    vec m = v_from_bits(bits - ((uvec)exponent << 23));
    vec whole = v_from_int(exponent) - v_pick(subnormal, v_all(23), v_all(0));
    vec s = (m - 1.0f) / (m + 1.0f), s2 = s * s; /* log m = 2 atanh s */
    vec sum = horner(horner(horner(horner(v_all(2 / 9.0f), s2, 2 / 7.0f), s2, 2 / 5.0f), s2, 2 / 3.0f), s2, 2);
    vec result = v_fma(whole, v_all(LN2_HEAD), v_fma(whole, v_all(LN2_TAIL), sum * s));
    vec not_positive = v_pick(x == 0.0f, v_all(-INFINITY), v_all(NAN));
    return v_pick(x > 0.0f, v_pick(x < INFINITY, result, x), not_positive);
}

/* The same angle within one turn. The error grows with x, and reaches 1e-6 at 1e10. */
OUTLINED float within_a_turn(float x)
{
    const double turn = 6.283185307179586, rounder = 0x1.8p52;
    double turns = (double)x / turn, rounded = turns + rounder;
    return fabsf(x) < 1e15f ? (float)((turns - (rounded - rounder)) * turn) : x - x;
}

static inline vec v_cos(vec x)
{
    const float reach = 8192; /* of the three-part pi below */
    if (v_true_lanes(v_abs(x) > reach))
        for (int lane = 0; lane < LANES; lane++)
            if (fabsf(LANE(x, lane)) > reach) LANE(x, lane) = within_a_turn(LANE(x, lane));
    vec rounded = v_fma(x, v_all(0.318309886f), v_all(ROUNDER)), half_turns = rounded - ROUNDER;
    vec r = v_fma(half_turns, v_all(-3.140625f), x);
    r = v_fma(half_turns, v_all(-9.67502593994140625e-4f), r);
    r = v_fma(half_turns, v_all(-1.509957991e-7f), r);
    vec r2 = r * r, sum = horner(horner(v_all(1 / 479001600.0f), r2, -1 / 3628800.0f), r2, 1 / 40320.0f);
    sum = horner(horner(horner(horner(sum, r2, -1 / 720.0f), r2, 1 / 24.0f), r2, -0.5f), r2, 1);
    return v_from_bits(v_bits(sum) ^ v_bits(rounded) << 31); /* an odd number of half turns flips the sign */
}

#endif
