"""Finding near duplicates in NumPy: where rows are sent, and the search in each shard."""
