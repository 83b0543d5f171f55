"""These are the result objects that users hold, and the checks of their arguments."""
