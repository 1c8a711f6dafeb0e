"""A pass over the rows, whatever the sampler: assign, audit, tally."""
