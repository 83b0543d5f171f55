"""Fast evaluation of CasADi functions and sparse sums on numpy arrays."""
