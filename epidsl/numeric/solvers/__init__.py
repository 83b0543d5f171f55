"""These methods solve nonlinear programs and systems of equations, and know nothing of models."""
