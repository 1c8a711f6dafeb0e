"""Work in Spark other than a fit: sums, edge lists, duplicates and embedding."""
