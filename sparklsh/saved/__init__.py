"""Saved models: their format, their preparation, and `sparklsh.load`. Nothing here needs Spark."""
