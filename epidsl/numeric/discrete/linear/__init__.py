"""Three ways to solve the linearised conditions: in general, over many periods, and with many states."""
