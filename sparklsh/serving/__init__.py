"""Saved models in a plain Python process, with no Spark and no Java."""
