"""The equilibrium of private agents in continuous time."""
