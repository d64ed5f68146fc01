"""Exact exchange: W = V_X[φ] ψ, with one Poisson solve for each pair of a *source* φ_j and a *target* ψ_i.

Start with `exchange.py`, which is all that the layers above use. Every route (the SCF's own orbitals in `fock.py`, the
fixed operator in `fixed.py`, forces and stress in `derivatives.py`, and the estimate of the error) states which pairs
it wants as a list of `KPair`s between sets of orbitals, and calls `distribute.solve.solve_pairs`. That does four
things:

1. `distribute/partition.py` cuts the table of pairs into one `PairBlock` for each rank in each round.
2. `distribute/gather.py` brings each rank the whole orbitals of its block.
3. `pair_loop.py` puts them on a `FockGrid`, solves their pairs, and takes W off the grid.
4. `distribute/gather.py` reduces W to the ranks that hold the orbitals.

`coulomb/` has the kernel v(Q). `approximate/` chooses grids and pairs for an accuracy, and measures the error.
`compensation.py` has what PAW adds to a pair's density.
"""
