"""The command line, which the spark-submit entry points in jobs/ share."""
