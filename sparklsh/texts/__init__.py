"""Texts as vectors, through sentence-transformers and without Spark."""
