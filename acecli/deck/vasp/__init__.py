"""Inputs of VASP, turned into decks. docs/from-vasp.md says what becomes of each tag."""
