"""Blocks of rows, ways to choose and read them, and the sums that a pass over them returns."""
