"""Reading what users bring, and writing results without risk to earlier ones."""
