"""Continuous-time machinery that the solvers share: coordinates, integration, trajectories."""
