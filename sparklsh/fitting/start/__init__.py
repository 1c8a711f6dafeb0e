"""The components that a fit starts from, found on the driver."""
