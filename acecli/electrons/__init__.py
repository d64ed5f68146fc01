"""The types that describe the electrons: their density, its potential, and the occupations."""
