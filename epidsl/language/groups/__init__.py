"""Sets and indexed declarations, written out member by member."""
