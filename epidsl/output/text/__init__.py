"""Results and formulas are written here as terminal text and as LaTeX."""
