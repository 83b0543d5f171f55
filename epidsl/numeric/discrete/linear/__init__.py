"""The linearised conditions are solved in three ways: in general, over many periods, and with many states."""
