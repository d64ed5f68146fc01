/* Compiles the loops once, for the VECTOR_BYTES and REAL_BYTES of the including file, under the name BUILD. */
#include <math.h>
#include <string.h>

#include "loops.h"

#if VECTOR_BYTES == 16 || defined(HAVE_X86_BUILDS)

#if VECTOR_BYTES == 64 && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 32 && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 64
#pragma GCC target("avx512f,avx512dq,avx512vl,avx2,fma")
#elif VECTOR_BYTES == 32
#pragma GCC target("avx2,fma")
#endif

#include "vector.h"

#include "ahead.h"
#include "butterflies.h"
#include "passes.h"
#include "planes.h"

#include "queue.h"
#include "spheres.h"

#include "pairs.h"
#include "waves.h"

#define BIT(R, P, Q) | (uint64_t)1 << R
const struct build BUILD = {LANES, 0 RADICES(BIT), 0 TWIDDLED_RADICES(BIT), run_waves, run_pairs};

#if VECTOR_BYTES > 16 && defined(__clang__)
#pragma clang attribute pop
#endif

#endif
