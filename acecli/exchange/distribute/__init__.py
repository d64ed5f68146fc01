"""Sharing the pairs of orbitals among ranks."""
