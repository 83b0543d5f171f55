"""The derived state-costate system as a boundary-value problem, for a planner or for private agents."""
