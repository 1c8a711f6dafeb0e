"""Co-clustering of a binary matrix by description length. `loop.cocluster` shows the stages."""
