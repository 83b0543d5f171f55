"""Results are drawn here with matplotlib."""
