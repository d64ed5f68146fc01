#define BUILD avx512_float
#define VECTOR_BYTES 64
#define REAL_BYTES 4
#include "../build.h"
