"""Rows in blocks, and tallies that add up: what every kind of job is built on."""
