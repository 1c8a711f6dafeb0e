"""EM for Gaussian mixtures. `loop.py` shows the whole of it."""
