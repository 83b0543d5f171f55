"""The derived conditions are solved as a boundary-value problem, for a planner or for private agents."""
