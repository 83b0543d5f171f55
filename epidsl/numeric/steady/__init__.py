"""Steady states are the roots of the equations of rest, and are classed by their stability."""
