"""One atom at a time: pseudopotentials, radial functions, spherical harmonics and the free pseudo-atom."""
