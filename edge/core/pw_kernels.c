/* The kernels for the instruction set that the compiler was told of, and the choice of wider ones at run time. */
#define KERNELS pw_baseline_kernels
#include "pw_kernels.h"

#ifdef PW_WIDE_NEON
#include <sys/auxv.h>
#endif

const pw_kernels *pw_best_kernels(void)
{
#if defined(PW_WIDE_AVX2)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return &pw_wide_kernels;
#elif defined(PW_WIDE_NEON)
    const unsigned long has_neon = 1ul << 12; /* C libraries give this bit different names */
    if (getauxval(AT_HWCAP) & has_neon) return &pw_wide_kernels;
#endif
    return &pw_baseline_kernels;
}
