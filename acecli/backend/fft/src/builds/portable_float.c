#define BUILD portable_float
#define VECTOR_BYTES 16
#define REAL_BYTES 4
#include "../build.h"
