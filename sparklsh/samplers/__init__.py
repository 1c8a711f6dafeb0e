"""Samplers: a block of points and the components in, assignments out."""
