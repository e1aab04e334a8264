"""Small-matrix algebra, special functions and the optimiser."""
