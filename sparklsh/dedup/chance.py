"""Whether rows that have nothing to do with each other come near the threshold."""

import numpy as np
from scipy.special import ndtr

from sparklsh.arrays import Array
from sparklsh.rows.blocks import directions

SAMPLED_ROWS = 400  # whose 80,000 pairs show the usual cosine, and its spread
_LEAST_ROWS = 30  # among fewer, the usual pair may well be a pair of duplicates
_CHANCE_MARKS = 1e-3  # of the rows: so many wrong marks are worth a warning
_LEAST_LEFT = 0.75  # of the threshold, once what all rows have in common is taken away


def chance_warning(sample: Array, others: int, threshold: float) -> str | None:
    """From random distinct rows, each of which will meet so many others."""
    if len(sample) < _LEAST_ROWS:
        return None
    units = directions(sample[:SAMPLED_ROWS])
    cosines = (units @ units.T)[np.triu_indices(len(units), 1)]
    # Fisher's transform makes them about normal. Related pairs widen only the upper half.
    low, usual = np.quantile(cosines.astype(np.float64), [ndtr(-1), 0.5])
    z_low, z_usual, z_bar = np.arctanh(np.clip([low, usual, threshold], -1 + 1e-9, 1 - 1e-9))
    by_chance = others * ndtr((z_usual - z_bar) / max(z_usual - z_low, 1e-9))
    if by_chance < _CHANCE_MARKS and threshold - usual >= _LEAST_LEFT * threshold * (1 - usual):
        return None
    return (
        f"two rows taken at random have a cosine of {usual:.2f} (give or take {usual - low:.2f}), "
        f"so unrelated rows may be marked at {threshold:g}. Raise the threshold, or centre the "
        "vectors: subtract 128 from unsigned bytes, and unpack packed bits to -1 and 1"
    )
