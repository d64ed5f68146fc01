/* Transforms along one axis, in place, as a few passes of butterflies.

   Nothing is ever sorted. Points and frequencies each lie in the order that falls out of the passes, and axes.py
   lays out every table to match. The backward transform runs the forward passes in reverse. */

/* X(radix, P, Q). Long butterflies pay only where there are 32 registers. */
#define TWIDDLED_RADICES(X) X(3, 3, 1) X(4, 4, 1) X(5, 5, 1) X(7, 7, 1) X(8, 4, 2) X(9, 3, 3)
#define SHORT_RADICES(X) TWIDDLED_RADICES(X) X(1, 1, 1) X(2, 2, 1) X(6, 3, 2)
#if VECTOR_BYTES == 64
#define RADICES(X) \
    SHORT_RADICES(X) X(10, 5, 2) X(12, 3, 4) X(14, 7, 2) X(15, 3, 5) X(16, 4, 4) X(20, 5, 4) X(21, 3, 7) X(24, 3, 8)
#else
#define RADICES(X) SHORT_RADICES(X)
#endif

static const cvec nothing;

/* Visits each butterfly of a pass, with `x` at its first leg and `at` the position of that leg. */
#define EACH_BUTTERFLY(R)                                           \
    for (ptrdiff_t start = 0; start < n; start += R * stride)       \
        for (cvec *x = line + start, *end = x + stride; x < end; x++)

#define DEFINE_PASSES(R, P, Q)                                                                                  \
    static void forward##R(cvec *line, ptrdiff_t n, ptrdiff_t stride) {                                         \
        EACH_BUTTERFLY(R) BUTTERFLY(P, Q, get(x + j * stride), put(x + k * stride, y))                          \
    }                                                                                                           \
    static void backward##R(cvec *line, ptrdiff_t n, ptrdiff_t stride) {                                        \
        EACH_BUTTERFLY(R) BUTTERFLY(P, Q, swap(get(x + j * stride)), put(x + k * stride, swap(y)))              \
    }                                                                                                           \
    /* The last forward pass. Frequency k goes to to[where[k]], unless that index is negative. */               \
    static void scatter##R(const cvec *x, ptrdiff_t n, cvec *to, const int32_t *where) {                        \
        for (const cvec *end = x + n; x < end; x += R, where += R)                                              \
            BUTTERFLY(P, Q, get(x + j), if (where[k] >= 0) put(to + where[k], y))                               \
    }                                                                                                           \
    /* The first backward pass. A frequency with a negative index is zero. */                                   \
    static void gather##R(cvec *x, ptrdiff_t n, const cvec *from, const int32_t *where) {                       \
        for (const cvec *end = x + n; x < end; x += R, where += R)                                              \
            BUTTERFLY(P, Q, swap(get(where[j] >= 0 ? from + where[j] : &nothing)), put(x + k, swap(y)))         \
    }                                                                                                           \
    /* The last forward pass, a product with v, and the first backward pass. */                                 \
    static void convolve##R(cvec *x, ptrdiff_t n, const loose_vec *v) {                                         \
        for (const cvec *end = x + n; x < end; x += R, v += R) {                                                \
            cvec product[R];                                                                                    \
            BUTTERFLY(P, Q, get(x + j), product[k] = weigh(y, v[k]))                                            \
            BUTTERFLY(P, Q, swap(product[j]), put(x + k, swap(y)))                                              \
        }                                                                                                       \
    }
RADICES(DEFINE_PASSES)

/* Passes whose radix shares a factor with a later one. `w` lists a factor for each leg of each butterfly. */
INLINE cvec twiddled(cvec a, const real *w, int leg) { return leg ? times(a, w[2 * leg], w[2 * leg + 1]) : a; }

#define DEFINE_TWIDDLED_PASSES(R, P, Q)                                                                         \
    static void forward_twiddled##R(cvec *line, ptrdiff_t n, ptrdiff_t stride, const real *w) {                 \
        EACH_BUTTERFLY(R) {                                                                                     \
            BUTTERFLY(P, Q, get(x + j * stride), put(x + k * stride, twiddled(y, w, k)))                        \
            w += 2 * R;                                                                                         \
        }                                                                                                       \
    }                                                                                                           \
    static void backward_twiddled##R(cvec *line, ptrdiff_t n, ptrdiff_t stride, const real *w) {                \
        EACH_BUTTERFLY(R) {                                                                                     \
            BUTTERFLY(P, Q, twiddled(swap(get(x + j * stride)), w, j), put(x + k * stride, swap(y)))            \
            w += 2 * R;                                                                                         \
        }                                                                                                       \
    }
TWIDDLED_RADICES(DEFINE_TWIDDLED_PASSES)

#define PASSES_ENTRY(R, P, Q) [R] = {forward##R, backward##R, scatter##R, gather##R, convolve##R},
static const struct {
    void (*forward)(cvec *, ptrdiff_t, ptrdiff_t);
    void (*backward)(cvec *, ptrdiff_t, ptrdiff_t);
    void (*scatter)(const cvec *, ptrdiff_t, cvec *, const int32_t *);
    void (*gather)(cvec *, ptrdiff_t, const cvec *, const int32_t *);
    void (*convolve)(cvec *, ptrdiff_t, const loose_vec *);
} passes[] = {RADICES(PASSES_ENTRY)};

#define TWIDDLED_ENTRY(R, P, Q) [R] = {forward_twiddled##R, backward_twiddled##R},
static const struct {
    void (*forward)(cvec *, ptrdiff_t, ptrdiff_t, const real *);
    void (*backward)(cvec *, ptrdiff_t, ptrdiff_t, const real *);
} twiddled_passes[] = {TWIDDLED_RADICES(TWIDDLED_ENTRY)};

/* All passes but the last, which has no twiddle factors and is fused with whatever comes next. */
INLINE void early_passes_forward(const struct plan *plan, const struct axis *axis, cvec *line) {
    for (int t = 0; t < axis->passes - 1; t++) {
        const real *w = plan->twiddles;
        ahead_step(plan->ahead);
        if (axis->twiddle[t] < 0) passes[axis->radix[t]].forward(line, axis->n, axis->stride[t]);
        else twiddled_passes[axis->radix[t]].forward(line, axis->n, axis->stride[t], w + axis->twiddle[t]);
    }
}

INLINE void early_passes_backward(const struct plan *plan, const struct axis *axis, cvec *line) {
    for (int t = axis->passes - 2; t >= 0; t--) {
        const real *w = plan->twiddles;
        ahead_step(plan->ahead);
        if (axis->twiddle[t] < 0) passes[axis->radix[t]].backward(line, axis->n, axis->stride[t]);
        else twiddled_passes[axis->radix[t]].backward(line, axis->n, axis->stride[t], w + axis->twiddle[t]);
    }
}

/* Destroys `line`. */
INLINE void fft_forward(const struct plan *plan, const struct axis *axis, cvec *line, cvec *to, const int32_t *where) {
    early_passes_forward(plan, axis, line);
    ahead_step(plan->ahead);
    passes[axis->radix[axis->passes - 1]].scatter(line, axis->n, to, where);
}

INLINE void fft_backward(const struct plan *plan, const struct axis *axis, cvec *line, const cvec *from,
                         const int32_t *where) {
    ahead_step(plan->ahead);
    passes[axis->radix[axis->passes - 1]].gather(line, axis->n, from, where);
    early_passes_backward(plan, axis, line);
}

INLINE void fft_convolve(const struct plan *plan, const struct axis *axis, cvec *line, const loose_vec *v) {
    early_passes_forward(plan, axis, line);
    ahead_step(plan->ahead);
    passes[axis->radix[axis->passes - 1]].convolve(line, axis->n, v);
    early_passes_backward(plan, axis, line);
}
