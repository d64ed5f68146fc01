#define BUILD avx2_double
#define VECTOR_BYTES 32
#define REAL_BYTES 8
#include "../build.h"
