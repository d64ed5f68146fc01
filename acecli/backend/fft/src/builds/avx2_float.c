#define BUILD avx2_float
#define VECTOR_BYTES 32
#define REAL_BYTES 4
#include "../build.h"
