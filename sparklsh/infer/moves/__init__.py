"""The moves of the Dirichlet process: births, splits and merges."""
