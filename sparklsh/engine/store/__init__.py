"""Keeping things on the file systems that Spark can reach."""
