/* Pairs wait in a queue and go through the grid together. A complex transform carries one complex pair or two real
   ones. */

struct pair {
    const loose_vec *a, *b;
    loose_vec *wa, *wb; /* NULL for a side that receives nothing */
    real fa, fb;
    real scale; /* the factor of the density, which is 1 unless the job is `weighted` */
    int i, j;   /* the bands of a and of b */
};

struct queue {
    struct pair pair[MAX_QUEUE];
    int pairs;
};

/* Such a job adds up squares of densities, and gives no W. Its weights are the roots of the occupations. */
INLINE int weighted(const struct pair_job *job) { return !job->wa.data; }

INLINE loose_vec *box_of(struct bands boxes, ptrdiff_t band) { return (loose_vec *)(boxes.data + band * boxes.stride); }

/* Returns whether the pair is wanted and has any weight. */
static int enqueue(const struct pair_job *job, struct queue *queue, int i, int j) {
    if (job->wanted && !job->wanted[i * job->b.count + j]) return 0;
    const double fa = job->fa ? job->fa[i] : 0, fb = job->fb[j];
    struct pair p = {box_of(job->a, i), box_of(job->b, j), NULL, NULL, (real)fa, (real)fb, 1, i, j};
    if (job->wa.data && fb != 0) p.wa = box_of(job->wa, i);
    if (job->wb.data && fa != 0 && !(job->within && i == j)) p.wb = box_of(job->wb, j);
    if (weighted(job) ? fa == 0 || fb == 0 : !p.wa && !p.wb) return 0;
    if (weighted(job)) p.scale = (real)(fa * fb * (job->within && i != j ? M_SQRT2 : 1));
    queue->pair[queue->pairs++] = p;
    return 1;
}
