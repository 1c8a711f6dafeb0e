"""Finding the pairs of rows that nearly repeat each other, in NumPy."""
