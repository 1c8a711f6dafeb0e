"""Tables that people type or export: CSV, JSON Lines and workbooks."""
