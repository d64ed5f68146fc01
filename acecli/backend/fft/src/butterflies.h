/* Short forward transforms in registers, one in each lane. Every loop here unrolls, and every sine is a constant. */

/* In single precision a sine is rounded up in some lanes and down in others, so that it is right on average.
   Rounded one way it would scale every transform alike, an error in the energy that no sum averages out. */
#define BIT_REVERSED(i) (i % 2 * 8 + i / 2 % 2 * 4 + i / 4 % 2 * 2 + i / 8)
#define DITHER(i, value) (real)((value) + (REAL_BYTES == 4) * 0x1p-24 * (BIT_REVERSED(i) / 16.0 + 0.5 / LANES - 0.5))
INLINE vec constant(double value) { return (vec){EACH_LANE(DITHER, value)}; }

#define TURN 6.283185307179586476925
#define COS(m, n) constant(__builtin_cos(TURN * (m) / (n)))
#define SIN(m, n) constant(__builtin_sin(TURN * (m) / (n)))

/* a exp(-2πi m/n) */
INLINE cvec rotate(cvec a, int m, int n) {
    if (m == 0) return a;
    if (4 * m == n) return (cvec){a.im, -a.re};
    if (8 * m == n) return weigh(sub_i(a, a), COS(1, 8));
    if (8 * m == 3 * n) return weigh(add_i(a, a), -COS(1, 8));
    return sub_i(weigh(a, COS(m, n)), weigh(a, SIN(m, n)));
}

INLINE void dft1(cvec *x) { (void)x; }

INLINE void dft2(cvec *x) {
    cvec a = x[0], b = x[1];
    x[0] = add(a, b), x[1] = sub(a, b);
}

INLINE void dft3(cvec *x) {
    cvec sum = add(x[1], x[2]), odd = weigh(sub(x[1], x[2]), SIN(1, 3)), even = sub(x[0], scale(sum, 0.5));
    x[0] = add(x[0], sum), x[1] = sub_i(even, odd), x[2] = add_i(even, odd);
}

INLINE void dft4(cvec *x) {
    cvec a = add(x[0], x[2]), b = sub(x[0], x[2]), c = add(x[1], x[3]), d = sub(x[1], x[3]);
    x[0] = add(a, c), x[1] = sub_i(b, d), x[2] = sub(a, c), x[3] = add_i(b, d);
}

/* Outputs k and n - k share a cosine sum over x[j] + x[n - j], and a sine sum over x[j] - x[n - j]. */
#define ODD_DFT(n)                                                               \
    INLINE void dft##n(cvec *x) {                                                \
        cvec first = x[0], sum[n / 2 + 1], difference[n / 2 + 1];                \
        UNROLLED for (int j = 1; j <= n / 2; j++) {                              \
            sum[j] = add(x[j], x[n - j]), difference[j] = sub(x[j], x[n - j]);   \
            x[0] = add(x[0], sum[j]);                                            \
        }                                                                        \
        UNROLLED for (int k = 1; k <= n / 2; k++) {                              \
            cvec even = first, odd = weigh(difference[1], SIN(k, n));            \
            UNROLLED for (int j = 1; j <= n / 2; j++) {                          \
                even = add(even, weigh(sum[j], COS(j * k % n, n)));              \
                if (j > 1) odd = add(odd, weigh(difference[j], SIN(j * k % n, n))); \
            }                                                                    \
            x[k] = sub_i(even, odd), x[n - k] = add_i(even, odd);                \
        }                                                                        \
    }
ODD_DFT(5)
ODD_DFT(7)

/* A transform of length P Q, which reads input j from the expression LOAD and hands output k, as y, to the
   statement STORE. Coprime factors need no rotations between them (Good-Thomas); others do (Cooley-Tukey).
   The factors that we use are coprime unless one divides the other. */
#define COPRIME(P, Q) (P % Q != 0 && Q % P != 0)
#define BUTTERFLY(P, Q, LOAD, STORE)                                                                  \
    {                                                                                                 \
        cvec middle[P][Q];                                                                            \
        UNROLLED for (int q = 0; q < Q; q++) {                                                        \
            cvec column[P];                                                                           \
            UNROLLED for (int p = 0; p < P; p++) {                                                    \
                const int j = COPRIME(P, Q) ? (p * Q + q * P) % (P * Q) : p * Q + q;                  \
                column[p] = LOAD;                                                                     \
            }                                                                                         \
            dft##P(column);                                                                           \
            UNROLLED for (int p = 0; p < P; p++)                                                      \
                middle[p][q] = COPRIME(P, Q) ? column[p] : rotate(column[p], p * q, P * Q);           \
        }                                                                                             \
        UNROLLED for (int p = 0; p < P; p++) {                                                        \
            dft##Q(middle[p]);                                                                        \
            UNROLLED for (int q = 0; q < Q; q++) {                                                    \
                const int k = p + q * P;                                                              \
                const cvec y = middle[p][COPRIME(P, Q) ? k % Q : q];                                  \
                STORE;                                                                                \
            }                                                                                         \
        }                                                                                             \
    }

INLINE void dft8(cvec *x) { BUTTERFLY(4, 2, x[j], x[k] = y) }
