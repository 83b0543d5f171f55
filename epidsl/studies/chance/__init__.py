"""Constraints that must hold with a probability, under one policy chosen before the parameters are known."""
