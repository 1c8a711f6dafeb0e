"""Rows in blocks, and aggregates that add up: what every kind of job is built on."""
