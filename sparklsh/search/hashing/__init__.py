"""These are the hash families, their collision laws, and the sketches built on them."""
