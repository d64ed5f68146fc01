/* PAW's compensation charges in the pair loop.

   Each transform has two lists of values at the points of all spheres, atom after atom: the charges that join its
   density, and the potential that comes back. Both meet the tables of shapes in whole vectors. Only the way between
   the lists and the grid goes point by point, and the sweep takes it while a column is in the L1 cache. */

enum { MOMENTS = 9 }; /* The multipoles up to l = 2. Their sums fit in the registers together. */

/* An atom, and where its part of each table starts. All counts are in vectors. */
struct atom {
    int size, points;
    ptrdiff_t projection, point;
};

INLINE cvec *list_of(const struct pair_job *job, int transform, int potential) {
    return (cvec *)job->spheres->work + (2 * transform + potential) * job->spheres->points;
}

INLINE const loose_vec *phases_of(const struct spheres *spheres, const struct atom *atom) {
    return spheres->phases ? (const loose_vec *)spheres->phases + atom->point : NULL;
}

/* No point of the grid fills the spare places of a list, and a vanishing shape would not cancel a NaN there. */
static void clear_padding(const struct pair_job *job) {
    const int transforms = (job->tile_a * job->tile_b + job->real) / (1 + job->real);
    for (int t = 0; t < transforms; t++) memset(list_of(job, t, 1), 0, job->spheres->points * sizeof(cvec));
}

static void add_charges(const struct spheres *spheres, int column, const cvec *charges, cvec *line) {
    const real *restrict from = (const real *)charges;
    real *restrict to = (real *)line;
    const int32_t *place = spheres->places + 2 * spheres->starts[column];
    for (const int32_t *end = spheres->places + 2 * spheres->starts[column + 1]; place < end; place += 2) {
        const ptrdiff_t in_line = place[0], in_list = place[1];
        to[in_line] += from[in_list];
        to[in_line + LANES] += from[in_list + LANES];
    }
}

static void sample_potential(const struct spheres *spheres, int column, cvec *potential, const cvec *line) {
    const lane_index *restrict from = (const lane_index *)line;
    lane_index *restrict to = (lane_index *)potential;
    const int32_t *place = spheres->places + 2 * spheres->starts[column];
    for (const int32_t *end = spheres->places + 2 * spheres->starts[column + 1]; place < end; place += 2) {
        const ptrdiff_t in_line = place[0], in_list = place[1];
        to[in_list] = from[in_line];
        to[in_list + LANES] = from[in_line + LANES];
    }
}

/* sums[i] becomes the sum of the lanes of v[i]. It destroys v, and may fill sums up to a whole vector. */
#define ALTERNATE(i, h) (2 * i + h)
INLINE void sum_lanes(int count, vec *v, real *sums) {
    UNROLLED for (int width = LANES; width > 1; width /= 2) {
        UNROLLED for (int i = 0; i < count; i += 2) {
            const vec a = v[i], b = i + 1 < count ? v[i + 1] : a;
            v[i / 2] = SHUFFLE(a, b, ALTERNATE, 0) + SHUFFLE(a, b, ALTERNATE, 1);
        }
        count = (count + 1) / 2;
    }
    UNROLLED for (int i = 0; i < count; i++) ((loose_vec *)sums)[i] = v[i];
}

/* The functions below take the pairs p[0] to p[riders - 1] of one transform. They hold a value for each multipole
   as two numbers: its real and imaginary parts, or its values for two real pairs. */

/* Q_L = Σ_i conj(P_bi) T_aLi */
INLINE void find_moments(const struct pair_job *job, const struct atom *atom, const struct pair *p,
                         int riders, real *moments) {
    const struct spheres *spheres = job->spheres;
    const int size = atom->size;
    vec sums[2 * MOMENTS];
    UNROLLED for (int m = 0; m < 2 * MOMENTS; m++) sums[m] = nothing.re;
    const loose_vec *t = box_of(spheres->coupled, p->i) + atom->projection * MOMENTS;
    const loose_vec *b = box_of(spheres->projections, p->j) + atom->projection;
    if (job->real) {
        const struct pair *second = p + riders - 1;
        const loose_vec *t1 = box_of(spheres->coupled, second->i) + atom->projection * MOMENTS;
        const loose_vec *b1 = box_of(spheres->projections, second->j) + atom->projection;
        const real scale1 = riders == 2 ? second->scale : 0;
        for (int i = 0; i < size; i++) {
            const vec first = b[i] * p->scale, other = b1[i] * scale1;
            UNROLLED for (int m = 0; m < MOMENTS; m++) {
                sums[2 * m] += first * t[m * size + i];
                sums[2 * m + 1] += other * t1[m * size + i];
            }
        }
    } else {
        const loose_vec *t_im = t + MOMENTS * size;
        for (int i = 0; i < size; i++) {
            const vec re = b[i] * p->scale, im = b[size + i] * p->scale;
            UNROLLED for (int m = 0; m < MOMENTS; m++) {
                sums[2 * m] = sums[2 * m] + re * t[m * size + i] + im * t_im[m * size + i];
                sums[2 * m + 1] = sums[2 * m + 1] + re * t_im[m * size + i] - im * t[m * size + i];
            }
        }
    }
    sum_lanes(2 * MOMENTS, sums, moments);
}

/* charges = Σ_L Q_L g_L, with their phases */
INLINE void spread_moments(const struct pair_job *job, const struct atom *atom, const struct pair *p,
                           int riders, cvec *charges) {
    real q[2 * MOMENTS + LANES];
    find_moments(job, atom, p, riders, q);
    const vec *shape = (const vec *)job->spheres->shapes + atom->point * MOMENTS;
    const loose_vec *phase = phases_of(job->spheres, atom);
    const ptrdiff_t points = atom->points, to_im = job->spheres->points;
    for (ptrdiff_t x = 0; x < points; x++, shape += MOMENTS) {
        cvec sum = nothing;
        UNROLLED for (int m = 0; m < MOMENTS; m++) sum.re += shape[m] * q[2 * m], sum.im += shape[m] * q[2 * m + 1];
        if (phase) {
            const vec re = phase[x], im = phase[to_im + x];
            sum = (cvec){sum.re * re - sum.im * im, sum.im * re + sum.re * im};
        }
        put(charges + x, sum);
    }
}

/* The transpose of `spread_moments`. It leaves the potential with its phases taken off. */
INLINE void integrate(const struct pair_job *job, const struct atom *atom, cvec *u, real *integrals) {
    vec sums[2 * MOMENTS];
    UNROLLED for (int m = 0; m < 2 * MOMENTS; m++) sums[m] = nothing.re;
    const vec *shape = (const vec *)job->spheres->shapes + atom->point * MOMENTS;
    const loose_vec *phase = phases_of(job->spheres, atom);
    const ptrdiff_t points = atom->points, to_im = job->spheres->points;
    for (ptrdiff_t x = 0; x < points; x++, shape += MOMENTS) {
        cvec value = get(u + x);
        if (phase) {
            const vec re = phase[x], im = phase[to_im + x];
            value = (cvec){value.re * re + value.im * im, value.im * re - value.re * im};
            put(u + x, value);
        }
        UNROLLED for (int m = 0; m < MOMENTS; m++)
            sums[2 * m] += shape[m] * value.re, sums[2 * m + 1] += shape[m] * value.im;
    }
    sum_lanes(2 * MOMENTS, sums, integrals);
}

/* With the integrals I_L of one pair: Z_aLi += weight_a I_L P_bi, and S_bi += weight_b Σ_L conj(I_L) T_aLi. */
INLINE void add_slopes(const struct pair_job *job, const struct atom *atom, const struct pair *p,
                       const real *integrals) {
    const struct spheres *spheres = job->spheres;
    const int size = atom->size, to_im = MOMENTS * size;
    const real weight_a = spheres->sums ? spheres->sign * p->scale : p->wa ? p->fb : 0;
    const real weight_b = spheres->sums ? weight_a : p->wb ? p->fa : 0;
    if (weight_a != 0) {
        const loose_vec *b = box_of(spheres->projections, p->j) + atom->projection;
        loose_vec *restrict z = box_of(spheres->coupled_slopes, p->i) + atom->projection * MOMENTS;
        for (int i = 0; i < size; i++) {
            const vec re = b[i] * weight_a;
            if (job->real) {
                UNROLLED for (int m = 0; m < MOMENTS; m++) z[m * size + i] += re * integrals[2 * m];
                continue;
            }
            const vec im = b[size + i] * weight_a;
            UNROLLED for (int m = 0; m < MOMENTS; m++) {
                loose_vec *to = z + m * size + i;
                to[0] = to[0] + re * integrals[2 * m] - im * integrals[2 * m + 1];
                to[to_im] = to[to_im] + im * integrals[2 * m] + re * integrals[2 * m + 1];
            }
        }
    }
    if (weight_b != 0) {
        const loose_vec *t = box_of(spheres->coupled, p->i) + atom->projection * MOMENTS;
        loose_vec *slopes = box_of(spheres->slopes, p->j) + atom->projection;
        for (int i = 0; i < size; i++) {
            cvec straight = nothing, crossed = nothing;
            UNROLLED for (int m = 0; m < MOMENTS; m++) straight.re += t[m * size + i] * integrals[2 * m];
            if (!job->real) {
                UNROLLED for (int m = 0; m < MOMENTS; m++) {
                    straight.im += t[to_im + m * size + i] * integrals[2 * m];
                    crossed.re += t[to_im + m * size + i] * integrals[2 * m + 1];
                    crossed.im += t[m * size + i] * integrals[2 * m + 1];
                }
                slopes[size + i] += (straight.im - crossed.im) * weight_b;
            }
            slopes[i] += (straight.re + crossed.re) * weight_b;
        }
    }
}

/* Gives the orbitals their slopes, and if they are wanted, the shapes theirs: Re(conj(Q_L) u) at each point. */
INLINE void use_potential(const struct pair_job *job, const struct atom *atom, const struct pair *p,
                          int riders, cvec *u) {
    real values[2 * MOMENTS + LANES];
    integrate(job, atom, u, values);
    for (int rider = 0; rider < riders; rider++) add_slopes(job, atom, p + rider, values + rider);
    if (!job->spheres->sums) return;
    find_moments(job, atom, p, riders, values);
    vec *sums = (vec *)job->spheres->sums + atom->point * MOMENTS;
    for (int x = 0; x < atom->points; x++, sums += MOMENTS) {
        const cvec value = scale(get(u + x), job->spheres->sign);
        UNROLLED for (int m = 0; m < MOMENTS; m++)
            sums[m] = sums[m] + value.re * values[2 * m] + value.im * values[2 * m + 1];
    }
}

/* Makes the charges of a queue's pairs, or else uses their potentials. Each atom's tables serve all the pairs. */
static void visit_atoms(const struct pair_job *job, const struct queue *queue, int potential) {
    const int parts = job->real ? 1 : 2, most_riders = 3 - parts;
    struct atom atom = {0};
    for (const struct element *own = job->spheres->elements; own->atoms; own++)
        for (int count = 0; count < own->atoms; count++) {
            atom.size = own->size, atom.points = own->points;
            for (int first = 0, t = 0; first < queue->pairs; first += most_riders, t++) {
                const struct pair *p = queue->pair + first;
                const int riders = first + 1 == queue->pairs ? 1 : most_riders;
                cvec *list = list_of(job, t, potential) + atom.point;
                if (potential) use_potential(job, &atom, p, riders, list);
                else spread_moments(job, &atom, p, riders, list);
            }
            atom.projection += parts * atom.size;
            atom.point += atom.points;
        }
}
