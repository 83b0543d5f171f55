"""Solving a sparse nonlinear program: by a banded interior-point method where that works, else IPOPT."""
