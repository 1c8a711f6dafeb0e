"""Inferring k before the loop starts: from Gaussian modes, or from the borders of fine clusters."""
