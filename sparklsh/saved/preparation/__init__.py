"""How a table's columns, texts included, become the rows that a model clusters."""
