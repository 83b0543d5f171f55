"""A comparison sets two runs side by side, and measures their gap, wedges and crossings."""
