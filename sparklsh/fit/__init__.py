"""A fit from sample to summary. Start at `stages.fit`."""
