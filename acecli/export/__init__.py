"""A finished run's results, in the files that other programs read."""
