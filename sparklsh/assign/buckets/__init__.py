"""These are the `buckets` and `bounds` samplers, and their planners on the driver."""
