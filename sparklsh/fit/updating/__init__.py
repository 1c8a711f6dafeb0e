"""Updating a model with new rows."""
