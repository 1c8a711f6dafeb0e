"""This is the `signs` sampler, with its planner on the driver."""
