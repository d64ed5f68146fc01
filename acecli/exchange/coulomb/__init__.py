"""The interaction v(Q) between two pair densities."""
