"""This is the E step: one pass over the rows, the samplers that it may use, and their audit."""
