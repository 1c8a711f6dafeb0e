"""Assigning rows to components: choose a sampler, run a pass, and audit its recall."""
