"""Changes to the components: the update, and births, splits, merges and relocations."""
