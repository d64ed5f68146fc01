"""Studies that take several runs each: the convergence of a cutoff and a mesh, and a defect's charge states."""
