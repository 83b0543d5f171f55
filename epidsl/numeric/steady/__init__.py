"""Steady states: the equations of rest, the search for their roots, and stability."""
