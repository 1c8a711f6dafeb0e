"""The Spark side of each job other than a fit: duplicates, edge lists, embedding and so on."""
