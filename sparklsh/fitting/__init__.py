"""A whole fit: choose a start and a loop, run it, and count the totals."""
