"""The best constants of a rule that switches on the states, by a search over simulations."""
