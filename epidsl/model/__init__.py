"""The model and its parts, each with its place in the source. No solving."""
