"""Read tables that people type or export: CSV, JSON Lines, workbooks and plain text."""
