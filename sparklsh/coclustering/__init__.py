"""Co-clustering of a binary matrix by description length. It sees edges through `graph.Graph`."""
