"""The self-consistent field. `solve.py` runs one; `paper.py` and `fast.py` hold the two methods' loops."""
