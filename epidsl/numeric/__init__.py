"""Lowering to CasADi, the solvers and their checks."""
