"""Find the nearest of many centres: exactly, or through inverted lists and sign bits."""
