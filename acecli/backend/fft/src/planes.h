/* The transforms along y and z, on a buffer [kx][z block][y] that holds the planes in use.

   Along y the lanes are points of z. Along z they are any LANES lines (kx, ky) in use: a batch. Batches run through
   the planes in order, so a plane is transformed just before its first line is needed and is still in cache. */

INLINE ptrdiff_t buffer_length(const struct plan *plan) { return (ptrdiff_t)plan->planes * plan->grid->plane_length; }
INLINE ptrdiff_t batch_length(const struct plan *plan) { return plan->grid->z_blocks * LANES; }
INLINE int buffer_exceeds(const struct plan *plan, size_t bytes) { return buffer_length(plan) * sizeof(cvec) > bytes; }

/* The workspace starts with one line along x or z, which stays in the L1 cache. */
INLINE cvec *after_line(const struct plan *plan) { return (cvec *)plan->work + plan->grid->x.n + batch_length(plan); }

/* Lists the plane after this one, for the passes that work on this one. */
INLINE void list_next_plane(const struct plan *plan, const cvec *plane, int both_ways) {
    const struct grid *grid = plan->grid;
    if (!buffer_exceeds(plan, both_ways ? LARGE_PAIR_BUFFER : LARGE_WAVE_BUFFER)) return;
    const int y_steps = (1 + both_ways) * grid->z_blocks * grid->y.passes;
    const int z_steps = (both_ways ? 2 * grid->z.passes - 1 : grid->z.passes) * plan->batches / plan->planes;
    ahead_clear(plan->ahead);
    ahead_list(plan->ahead, plane + grid->plane_length, grid->plane_length * sizeof(cvec));
    ahead_pace(plan->ahead, y_steps + z_steps);
}

/* Transforms along y every plane from `done` on that the batch needs. Returns how many planes are then done. */
static int planes_forward(const struct plan *plan, cvec *buffer, int done, int batch, int both_ways) {
    const struct grid *grid = plan->grid;
    const int ny = grid->y.n, last_line = plan->line_at[batch * LANES + LANES - 1];
    for (; done * grid->plane_length <= last_line; done++) {
        cvec *column = buffer + done * grid->plane_length;
        list_next_plane(plan, column, both_ways);
        for (int block = 0; block < grid->z_blocks; block++, column += ny)
            fft_forward(plan, &grid->y, column, column, plan->row_at + done * ny);
    }
    return done;
}

/* The way back, for every plane that no later batch touches. */
static int planes_backward(const struct plan *plan, cvec *buffer, int done, int batch) {
    const struct grid *grid = plan->grid;
    const int ny = grid->y.n;
    const ptrdiff_t next_line = batch + 1 < plan->batches ? plan->line_at[(batch + 1) * LANES] : buffer_length(plan);
    for (; (done + 1) * grid->plane_length <= next_line; done++)
        for (int block = 0; block < grid->z_blocks; block++) {
            cvec *column = buffer + done * grid->plane_length + block * ny;
            fft_backward(plan, &grid->y, column, column, plan->row_at + done * ny);
        }
    return done;
}

/* Turns the lines of a batch, each a few vectors along z, into vectors with a lane for each line. */
static void load_batch(const struct plan *plan, const cvec *buffer, int batch, cvec *line) {
    const int32_t *line_at = plan->line_at + batch * LANES, *position = plan->z_position;
    for (int block = 0; block < plan->grid->z_blocks; block++, buffer += plan->grid->y.n, position += LANES)
        for (int part = 0; part < 2; part++) {
            vec m[LANES];
            UNROLLED for (int i = 0; i < LANES; i++) m[i] = ((const vec *)(buffer + line_at[i]))[part];
            transpose(m);
            UNROLLED for (int i = 0; i < LANES; i++) ((vec *)(line + position[i]))[part] = m[i];
        }
}

/* Spare lanes come first in a batch and point at its first true line, which overwrites them here. */
static void store_batch(const struct plan *plan, cvec *buffer, int batch, const cvec *line) {
    const int32_t *line_at = plan->line_at + batch * LANES, *position = plan->z_position;
    for (int block = 0; block < plan->grid->z_blocks; block++, buffer += plan->grid->y.n, position += LANES)
        for (int part = 0; part < 2; part++) {
            vec m[LANES];
            UNROLLED for (int i = 0; i < LANES; i++) m[i] = ((const vec *)(line + position[i]))[part];
            transpose(m);
            UNROLLED for (int i = 0; i < LANES; i++) ((vec *)(buffer + line_at[i]))[part] = m[i];
        }
}

/* The transforms along x meet each plane at one place, a pattern that no hardware prefetcher follows. A piece
   holds the places of several columns, so the planes take turns. */
INLINE void list_across_planes(const struct plan *plan, const cvec *buffer, int column) {
    enum { RUN = PIECE / sizeof(cvec) };
    for (int plane = column % RUN; plane < plan->planes; plane += RUN)
        ahead_list(plan->ahead, buffer + plane * plan->grid->plane_length + column + 1, PIECE);
}

/* sums += w_re re² + w_im im², in double precision. */
static void add_squares(double *restrict sums, const cvec *restrict line, int n, double w_re, double w_im) {
    for (int at = 0; at < n; at++, sums += LANES) {
        const real *re = (const real *)&line[at].re, *im = (const real *)&line[at].im;
        for (int i = 0; i < LANES; i++) sums[i] += w_re * re[i] * re[i] + w_im * im[i] * im[i];
    }
}
