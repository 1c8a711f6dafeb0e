"""This is k-means. Read `loop` first: it calls on `schedule`, `averages`, `move` and `far`."""
