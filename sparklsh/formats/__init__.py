"""What is saved, and how older versions of it are read."""
