"""Differential dynamic programming finds the waves of a long path, since every iterate obeys the laws."""
