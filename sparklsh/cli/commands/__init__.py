"""Each command is a module here, with a function `run`."""
