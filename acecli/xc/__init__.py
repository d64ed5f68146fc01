"""Exchange-correlation functionals: their names, their shares of exact exchange, and their values from LibXC."""
