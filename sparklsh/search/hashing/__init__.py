"""Hash families, their collision laws, and the searches built on them."""
