"""Passes from a model to an equivalent one that is easier to solve, each with its way back."""
