"""Turns a table's columns, texts included, into the rows that a model clusters."""
