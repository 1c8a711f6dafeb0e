"""Finding the nearest of many centres: exactly, or through cells and sign bits."""
