"""The `Tuning` of a GPU. Its sizes follow from the memory, and none of them has been timed.

The rates stay those of the CPU. A deck therefore gets the same grids and the same plans for exchange on both.
"""

from dataclasses import replace

from acecli.tuning import Tuning

PLAN_SHARE = 1 / 8  # The plans of the transforms may hold this share of the spare memory.
_LARGEST_BATCH = 1 << 25  # So many grid points fill any card many times over.
_BATCH_BYTES = 96  # At its peak, a batch holds six complex arrays in double precision.


def for_gpu(cpu: Tuning, spare_bytes: float) -> Tuning:
    """With batches, panels and tables that together take less than `spare_bytes` more than those of the CPU do."""
    # A power of two keeps the order of a run's sums the same when a little more or less is free.
    spare = 1 << max(1, int(spare_bytes)).bit_length() - 1
    points = min(spare // 8 // _BATCH_BYTES, _LARGEST_BATCH)
    basis = replace(
        cpu.basis,
        batch_points=max(cpu.basis.batch_points, points),
        thread_points=1 << 62,
        phase_block=max(cpu.basis.phase_block, points),
        noise_block=max(cpu.basis.noise_block, points),
    )
    # Each box on the grid has another for its W. A batch of pairs is one orbital of a panel with a tile of sources.
    exchange = replace(
        cpu.exchange,
        panel=4 * cpu.exchange.panel,
        panel_bytes=max(cpu.exchange.panel_bytes, spare // 8),
        many_points_bytes=max(cpu.exchange.many_points_bytes, spare // 8),
        small_tile_bytes=max(cpu.exchange.small_tile_bytes, spare // 32),
        kernel_bytes=max(cpu.exchange.kernel_bytes, spare // 16),
        gather_bytes=max(cpu.exchange.gather_bytes, spare // 32),
    )
    # A block of this many columns has room for ten thousand projectors in the memory of one batch.
    scf = replace(cpu.scf, projector_columns=max(cpu.scf.projector_columns, points // 2048))
    return Tuning(basis, exchange, scf)
