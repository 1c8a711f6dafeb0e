"""Inferring k before the loop starts: candidates from modes and from borders, and one score."""
