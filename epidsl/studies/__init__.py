"""Many solves at a time."""
