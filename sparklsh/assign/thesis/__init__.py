"""The two samplers of the thesis as printed: references for low dimensions, not fast paths."""
