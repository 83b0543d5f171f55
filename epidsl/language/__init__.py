"""Text to Model, as a list of passes."""
