"""This is k-means. Read `loop` first: it calls on `schedule`, `averages`, `split` and `far`."""
