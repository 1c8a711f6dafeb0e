"""One pass over the rows, its audit, and the samplers that it may use."""
