"""What the loop knows of the data: blocks of rows, their coordinates, and a sample."""
