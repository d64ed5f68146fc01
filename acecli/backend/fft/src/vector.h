/* Vectors of LANES numbers, in the notation that GCC and Clang share. */

#if REAL_BYTES == 4
typedef float real;
typedef int32_t lane_index;
#else
typedef double real;
typedef int64_t lane_index;
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 32")

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
/* The same in the caller's arrays, which need not be aligned. */
typedef real loose_vec __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));

/* Real and imaginary parts lie in separate vectors, so complex arithmetic needs no shuffles. */
typedef struct {
    vec re, im;
} cvec;

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec sub(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec add_i(cvec a, cvec b) { return (cvec){a.re - b.im, a.im + b.re}; } /* a + ib */
INLINE cvec sub_i(cvec a, cvec b) { return (cvec){a.re + b.im, a.im - b.re}; } /* a - ib */
INLINE cvec scale(cvec a, real s) { return (cvec){a.re * s, a.im * s}; }
INLINE cvec weigh(cvec a, vec s) { return (cvec){a.re * s, a.im * s}; }
INLINE cvec times(cvec a, real re, real im) { return (cvec){a.re * re - a.im * im, a.im * re + a.re * im}; }
/* Exchanging the parts before and after a forward transform makes it a backward one. */
INLINE cvec swap(cvec a) { return (cvec){a.im, a.re}; }

/* Whole structures would be copied through memory, in pieces narrower than a vector. */
INLINE cvec get(const cvec *from) { return (cvec){from->re, from->im}; }
INLINE void put(cvec *to, cvec a) { to->re = a.re, to->im = a.im; }

#if LANES == 2
#define EACH_LANE(F, h) F(0, h), F(1, h)
#elif LANES == 4
#define EACH_LANE(F, h) F(0, h), F(1, h), F(2, h), F(3, h)
#elif LANES == 8
#define EACH_LANE(F, h) F(0, h), F(1, h), F(2, h), F(3, h), F(4, h), F(5, h), F(6, h), F(7, h)
#else
#define EACH_LANE(F, h)                                                                                            \
    F(0, h), F(1, h), F(2, h), F(3, h), F(4, h), F(5, h), F(6, h), F(7, h), F(8, h), F(9, h), F(10, h), F(11, h), \
        F(12, h), F(13, h), F(14, h), F(15, h)
#endif

#ifdef __clang__
#define SHUFFLE(a, b, F, h) __builtin_shufflevector(a, b, EACH_LANE(F, h))
#else
typedef lane_index lane_indices __attribute__((vector_size(VECTOR_BYTES)));
#define SHUFFLE(a, b, F, h) __builtin_shuffle(a, b, (lane_indices){EACH_LANE(F, h)})
#endif

/* Two shuffles that are one instruction everywhere. A chunk is 16 bytes. ZIP interleaves half h of each chunk
   of two vectors; UNZIP takes their even or their odd chunks. */
#define CHUNK (16 / REAL_BYTES)
#define ZIP(i, h) (i % 2 * LANES + i / CHUNK * CHUNK + h * CHUNK / 2 + i % CHUNK / 2)
#define UNZIP(i, h) ((i / CHUNK * 2 + h) * CHUNK + i % CHUNK)

#define EXCHANGE_ROWS(F, distance)                                  \
    UNROLLED for (int i = 0; i < LANES; i++) if (!(i & distance)) { \
        vec a = m[i], b = m[i + distance];                          \
        m[i] = SHUFFLE(a, b, F, 0);                                 \
        m[i + distance] = SHUFFLE(a, b, F, 1);                      \
    }

/* Transposes a square matrix in registers. */
INLINE void transpose(vec m[LANES]) {
#if CHUNK == 4
    EXCHANGE_ROWS(ZIP, 2)
#endif
    EXCHANGE_ROWS(ZIP, 1)
#if VECTOR_BYTES >= 32
    EXCHANGE_ROWS(UNZIP, CHUNK)
#endif
#if VECTOR_BYTES == 64
    EXCHANGE_ROWS(UNZIP, 2 * CHUNK)
#endif
}
