/* Prefetching at an even pace.

   On large grids memory takes as long as arithmetic, and the two overlap only if requests trickle out: a burst fills
   the processor's queue of misses and stalls it. So a loop lists what it needs next, and every pass over a line
   asks for a share of the list. */

enum { CACHE_LINE = 64, PIECE = 4 * CACHE_LINE };

/* Smaller buffers stay in the L2 cache, and prefetching only costs. The pair loop has several, and orbitals too. */
enum { LARGE_PAIR_BUFFER = 160 << 10, LARGE_WAVE_BUFFER = 1 << 20 };

INLINE void ahead_clear(struct ahead *ahead) { ahead->asked = ahead->listed = ahead->share = 0; }

INLINE void ahead_list(struct ahead *ahead, const void *start, size_t bytes) {
    int listed = ahead->listed;
    for (size_t at = 0; at < bytes && listed < MAX_PIECES; at += PIECE)
        ahead->piece[listed++] = (const char *)start + at;
    ahead->listed = listed;
}

/* Spreads the list over so many calls of ahead_step. */
INLINE void ahead_pace(struct ahead *ahead, int steps) { ahead->share = (ahead->listed + steps - 1) / steps; }

INLINE void ahead_step(struct ahead *ahead) {
    const int start = ahead->asked, end = start + ahead->share < ahead->listed ? start + ahead->share : ahead->listed;
    for (int i = start; i < end; i++) {
        const char *piece = ahead->piece[i];
        UNROLLED for (int at = 0; at < PIECE; at += CACHE_LINE) __builtin_prefetch(piece + at);
    }
    ahead->asked = end;
}
