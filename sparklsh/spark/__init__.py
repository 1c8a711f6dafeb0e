"""Spark: pack rows into blocks, broadcast, run one pass, reduce."""
