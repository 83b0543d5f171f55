"""Direct Radau collocation that chooses its own starts, mesh and horizon."""
