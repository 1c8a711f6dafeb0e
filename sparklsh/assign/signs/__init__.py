"""The `signs` sampler, and its planner on the driver."""
