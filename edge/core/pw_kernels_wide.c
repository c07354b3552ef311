/* The kernels once more, for instructions that only some processors of the family have. Empty on a microcontroller. */
#include "pw_internal.h"

#if defined(PW_WIDE_AVX2)
#pragma GCC target("avx2,fma")
#elif defined(PW_WIDE_NEON)
#pragma GCC target("fpu=neon")
#endif

#if defined(PW_WIDE_AVX2) || defined(PW_WIDE_NEON)
#define KERNELS pw_wide_kernels
#include "pw_kernels.h"
#endif
