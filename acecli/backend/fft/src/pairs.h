/* The exchange pair loop.

   The pairs of a queue go through the grid together, a column of the boxes at a time. Each orbital then comes from
   memory once for several pairs. */

/* The distinct boxes that some pairs touch. */
struct boxes {
    const loose_vec *box[12 * MAX_QUEUE];
    int count;
};

INLINE loose_vec *second_of(const struct pair_job *job, const loose_vec *box) {
    return (loose_vec *)((const char *)box + job->second);
}

/* conj(b) a of one column, for the pair `p` and, when real, the next one too unless `p` is `last`. */
static void pair_density(const struct pair_job *job, const struct pair *p, int last, ptrdiff_t at, int n, cvec *rho) {
    const loose_vec *a = p->a + at, *b = p->b + at;
    if (job->second) {
        const loose_vec *c = second_of(job, a), *d = second_of(job, b);
        for (int x = 0; x < n; x++, a += 2, b += 2, c += 2, d += 2)
            put(rho + x, (cvec){b[0] * a[0] + b[1] * a[1] + d[0] * c[0] + d[1] * c[1],
                                b[0] * a[1] - b[1] * a[0] + d[0] * c[1] - d[1] * c[0]});
    } else if (!job->real) {
        for (int x = 0; x < n; x++, a += 2, b += 2)
            put(rho + x, (cvec){b[0] * a[0] + b[1] * a[1], b[0] * a[1] - b[1] * a[0]});
    } else if (last) {
        for (int x = 0; x < n; x++) put(rho + x, (cvec){b[x] * a[x], nothing.im});
    } else {
        const loose_vec *a1 = p[1].a + at, *b1 = p[1].b + at;
        for (int x = 0; x < n; x++) put(rho + x, (cvec){b[x] * a[x], b1[x] * a1[x]});
    }
    if (weighted(job)) {
        const struct pair *second = job->real && !last ? p + 1 : p;
        for (int x = 0; x < n; x++) rho[x].re *= p->scale, rho[x].im *= second->scale;
    }
}

/* w += f orbital (u.re + i sign u.im) */
INLINE void add_complex(loose_vec *w, real f, const loose_vec *orbital, const cvec *u, real sign, int n) {
    for (int x = 0; x < n; x++, w += 2, orbital += 2) {
        const vec re = u[x].re * f, im = u[x].im * (sign * f), o_re = orbital[0], o_im = orbital[1];
        w[0] = w[0] + o_re * re - o_im * im;
        w[1] = w[1] + o_re * im + o_im * re;
    }
}

/* `u` is one part of a line of complex vectors. */
INLINE void add_real(loose_vec *w, real f, const loose_vec *orbital, const vec *u, int n) {
    for (int x = 0; x < n; x++) w[x] += orbital[x] * f * u[2 * x];
}

/* The usual case: two real pairs with the same a, which serve wa and perhaps both wb. */
INLINE void add_two_real(const struct pair *p, ptrdiff_t at, int n, const cvec *u) {
    const loose_vec *a = p->a + at, *b0 = p[0].b + at, *b1 = p[1].b + at;
    const real fa = p->fa, fb0 = p[0].fb, fb1 = p[1].fb;
    loose_vec *wa = p->wa + at;
    if (!p->wb) {
        for (int x = 0; x < n; x++) wa[x] += b0[x] * fb0 * u[x].re + b1[x] * fb1 * u[x].im;
        return;
    }
    loose_vec *wb0 = p[0].wb + at, *wb1 = p[1].wb + at;
    for (int x = 0; x < n; x++) {
        const vec u0 = u[x].re, u1 = u[x].im, source = a[x] * fa;
        const vec sum_a = wa[x] + b0[x] * fb0 * u0 + b1[x] * fb1 * u1;
        const vec sum_b0 = wb0[x] + source * u0, sum_b1 = wb1[x] + source * u1;
        wa[x] = sum_a, wb0[x] = sum_b0, wb1[x] = sum_b1;
    }
}

static void accumulate(const struct pair_job *job, const struct pair *p, int last, ptrdiff_t at, int n, const cvec *u) {
    if (!job->real) {
        if (p->wa) add_complex(p->wa + at, p->fb, p->b + at, u, 1, n);
        if (p->wb) add_complex(p->wb + at, p->fa, p->a + at, u, -1, n);
        if (p->wa && job->second) add_complex(second_of(job, p->wa + at), p->fb, second_of(job, p->b + at), u, 1, n);
        if (p->wb && job->second) add_complex(second_of(job, p->wb + at), p->fa, second_of(job, p->a + at), u, -1, n);
    } else if (!last && p->wa && p->wa == p[1].wa && !p->wb == !p[1].wb && p->wa != p->wb && p->wa != p[1].wb) {
        add_two_real(p, at, n, u);
    } else {
        for (int part = 0; part < 2 - last; part++, p++) {
            if (p->wa) add_real(p->wa + at, p->fb, p->b + at, (const vec *)u + part, n);
            if (p->wb) add_real(p->wb + at, p->fa, p->a + at, (const vec *)u + part, n);
        }
    }
}

static void remember(struct boxes *boxes, const loose_vec *box) {
    for (int i = 0; i < boxes->count; i++)
        if (boxes->box[i] == box) return;
    if (box) boxes->box[boxes->count++] = box;
}

/* One sweep over the columns. It finishes the pairs in `old` (inverse FFT along x, and the sums) and starts those
   in `new` (densities, and FFT along x) in the places that they leave, while those are still in cache. */
static void sweep(const struct plan *plan, const struct pair_job *job, const struct queue *old,
                  const struct queue *new) {
    const struct grid *grid = plan->grid;
    const int nx = grid->x.n, columns = grid->z_blocks * grid->y.n, length = job->real ? nx : 2 * nx;
    const int riders = job->real ? 2 : 1, large = buffer_exceeds(plan, LARGE_PAIR_BUFFER);
    const int transforms = ((old->pairs > new->pairs ? old->pairs : new->pairs) + riders - 1) / riders;
    cvec *line = plan->work;

    struct boxes boxes;
    boxes.count = 0;
    for (const struct pair *p = old->pair; p < old->pair + old->pairs; p++) {
        if (p->wa) remember(&boxes, p->wa), remember(&boxes, p->b);
        if (p->wb) remember(&boxes, p->wb), remember(&boxes, p->a);
    }
    for (const struct pair *p = new->pair; p < new->pair + new->pairs; p++)
        remember(&boxes, p->a), remember(&boxes, p->b);
    for (int i = 0, firsts = job->second ? boxes.count : 0; i < firsts; i++)
        boxes.box[boxes.count++] = second_of(job, boxes.box[i]);

    for (int column = 0; column < columns; column++) {
        const ptrdiff_t at = (ptrdiff_t)column * length;
        cvec *buffer = after_line(plan);
        for (int t = 0, first = 0; t < transforms; t++, first += riders, buffer += buffer_length(plan)) {
            if (large) {
                ahead_clear(plan->ahead);
                list_across_planes(plan, buffer, column);
                for (int i = t; i < boxes.count; i += transforms)
                    ahead_list(plan->ahead, boxes.box[i] + at + length, length * sizeof(vec));
                ahead_pace(plan->ahead, ((first < old->pairs) + (first < new->pairs)) * (grid->x.passes + 1));
            }
            if (first < old->pairs) {
                fft_backward(plan, &grid->x, line, buffer + column, plan->plane_at);
                ahead_step(plan->ahead);
                if (job->spheres) sample_potential(job->spheres, column, list_of(job, t, 1), line);
                accumulate(job, old->pair + first, first + 1 == old->pairs, at, nx, line);
            }
            if (first < new->pairs) {
                ahead_step(plan->ahead);
                pair_density(job, new->pair + first, first + 1 == new->pairs, at, nx, line);
                if (job->spheres) add_charges(job->spheres, column, list_of(job, t, 0), line);
                fft_forward(plan, &grid->x, line, buffer + column, plan->plane_at);
            }
        }
    }
}

/* Adds the power of a batch of lines to its `sums`. */
static void add_power(const struct plan *plan, double *sums, const cvec *buffer, int batch) {
    const struct axis *z = &plan->grid->z;
    load_batch(plan, buffer, batch, plan->work);
    fft_forward(plan, z, plan->work, plan->work, plan->identity);
    add_squares(sums + (ptrdiff_t)batch * z->n * LANES, plan->work, z->n, 1, 1);
}

static void convolve_planes(const struct plan *plan, const loose_vec *kernel, double *spectrum, cvec *buffer) {
    for (int batch = 0, forward = 0, backward = 0; batch < plan->batches; batch++, kernel += plan->grid->z.n) {
        forward = planes_forward(plan, buffer, forward, batch, 1);
        for (int z = 0; z < plan->grid->z.n; z++) __builtin_prefetch(kernel + z);
        if (spectrum) add_power(plan, spectrum, buffer, batch);
        load_batch(plan, buffer, batch, plan->work);
        fft_convolve(plan, &plan->grid->z, plan->work, kernel);
        store_batch(plan, buffer, batch, plan->work);
        backward = planes_backward(plan, buffer, backward, batch);
    }
}

static void add_spectrum(const struct plan *plan, double *sums, cvec *buffer) {
    for (int batch = 0, done = 0; batch < plan->batches; batch++) {
        done = planes_forward(plan, buffer, done, batch, 0);
        add_power(plan, sums, buffer, batch);
    }
}

/* Takes the `new` pairs as far as the last sweep, where they wait as the `old` ones. */
static void advance(const struct plan *plan, const struct pair_job *job, struct queue *old, struct queue *new) {
    if (job->spheres) visit_atoms(job, new, 0);
    sweep(plan, job, old, new);
    if (job->spheres) visit_atoms(job, old, 1);
    cvec *buffer = after_line(plan);
    for (int done = 0; done < new->pairs; done += job->real ? 2 : 1, buffer += buffer_length(plan)) {
        if (job->kernel) convolve_planes(plan, job->kernel, job->spectrum, buffer);
        else add_spectrum(plan, job->spectrum, buffer);
    }
    old->pairs = job->kernel ? new->pairs : 0;
    memcpy(old->pair, new->pair, old->pairs * sizeof(struct pair));
    new->pairs = 0;
}

static ptrdiff_t run_pairs(const struct plan *plan, const struct pair_job *job) {
    struct queue old, new;
    old.pairs = new.pairs = 0;
    ptrdiff_t solved = 0;
    if (job->spheres) clear_padding(job);
    for (ptrdiff_t i0 = 0; i0 < job->a.count; i0 += job->tile_a)
        for (ptrdiff_t j0 = 0; j0 < job->b.count; j0 += job->tile_b)
            for (ptrdiff_t i = i0; i < i0 + job->tile_a && i < job->a.count; i++)
                for (ptrdiff_t j = j0; j < j0 + job->tile_b && j < (job->within ? i + 1 : job->b.count); j++) {
                    solved += enqueue(job, &new, i, j);
                    if (new.pairs == job->tile_a * job->tile_b) advance(plan, job, &old, &new);
                }
    while (old.pairs || new.pairs) advance(plan, job, &old, &new);
    return solved;
}
