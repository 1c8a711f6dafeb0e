"""What stays the same throughout a fit: its settings, coordinates and sample."""
