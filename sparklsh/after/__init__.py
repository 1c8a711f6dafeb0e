"""What is done with a fitted model besides labelling: updating it, and sharing out a subset."""
