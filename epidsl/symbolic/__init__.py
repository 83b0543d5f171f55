"""Optimality conditions and other algebra. No numerics."""
