"""Discrete time: simulation, the direct transcription, and the derived conditions stacked over time."""
