"""A module a command, each with a function `run`."""
