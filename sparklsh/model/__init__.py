"""What a fit works with: its rows, its settings, its working space, and the components."""
