"""Refusing a threshold that rows reach by chance, because they all point much the same way."""

import numpy as np
from scipy.special import ndtr

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import unit_rows

SAMPLED_ROWS = 400  # whose 80,000 pairs show the usual cosine, and its spread
_LEAST_ROWS = 30  # among fewer, the usual pair may well be a pair of duplicates
_LEAST_APART = 0.04  # of the pairs, or one row in fifty; fewer may be strays
_CHANCE_MARKS = 1e-3  # of the rows: so many wrong marks are too many
# Shares of the threshold that are left once what all rows have in common is taken away.
_MOSTLY_LEFT = 0.75  # then the common part is not to blame
_LITTLE_LEFT = 0.5  # rows that merely share a subject get so far
_COPY_COSINE = 0.98  # above what embedding models give unrelated texts
_LEAST_OF_A_SIGN = 0.25  # of an embedding's values; bytes, counts and amounts have one sign


def check_threshold(sample: Array, others: int, threshold: float) -> None:
    """Raises if unrelated rows would be marked.

    The sample is (n, d) random distinct rows, each of which will meet so many others.
    """
    if len(sample) < _LEAST_ROWS:
        return
    units = unit_rows(sample)
    cosines = units @ units.T
    pairs = cosines[np.triu_indices(len(units), 1)]
    apart = pairs[pairs < threshold]
    if len(apart) < _LEAST_APART * len(pairs):
        if _are_copies_of_one_embedding(units, pairs):
            return
    else:
        # Rows that repeat another even in the sample stand for few distinct things.
        lonely = np.mean((cosines >= threshold).sum(axis=1) <= 1)
        if not _reached_by_chance(apart, max(len(units), lonely * others), threshold):
            return
    raise InputError(
        f"two rows taken at random have a cosine of about {np.median(pairs):.4g}, so unrelated "
        f"rows would be marked at {threshold:g}. Centre the vectors (subtract 128 from unsigned "
        "bytes, unpack packed bits to -1 and 1, standardise other features), or raise the "
        "threshold. If rows that close are duplicates to you, set checkThreshold=False "
        "(--no-check-threshold)"
    )


def _are_copies_of_one_embedding(units: Array, pairs: Array) -> bool:
    """Tells a crowd of near copies from rows that only share an offset, as far as signs can."""
    rarer_sign = min(np.mean(units < 0), np.mean(units > 0))
    return bool(rarer_sign >= _LEAST_OF_A_SIGN and np.median(pairs) >= _COPY_COSINE)


def _reached_by_chance(apart: Array, others: float, threshold: float) -> bool:
    """Judges by the cosines under the threshold, so that true duplicates have no say."""
    low, usual, top = np.quantile(apart, ndtr([-1, 0, 3]))
    left = (threshold - usual) / (1 - usual) / threshold
    # Centred rows may be close by chance too, in few dimensions, but then they truly are close.
    if left >= _MOSTLY_LEFT:
        return False
    # Fisher's transform makes cosines about normal.
    low, usual, top, bar = np.arctanh(np.clip([low, usual, top, threshold], -1 + 1e-15, 1 - 1e-15))
    spread = (top - usual) / 3
    if left >= _LITTLE_LEFT:  # related pairs widen the upper half, and may well be duplicates
        spread = min(spread, usual - low)
    return bool(others * ndtr((usual - bar) / max(spread, 1e-15)) >= _CHANCE_MARKS)
