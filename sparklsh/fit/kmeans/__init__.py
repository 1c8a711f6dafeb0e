"""k-means: its loop, its one move, its start, and bounds on sizes and radii."""
