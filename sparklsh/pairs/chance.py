"""Refusing a threshold that rows reach by chance, because they all point much the same way."""

import numpy as np
from scipy.special import ndtr

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import unit_rows

SAMPLED_ROWS = 400  # their 80,000 pairs show how the cosines are distributed
_LEAST_ROWS = 30  # among fewer rows, the typical pair may well be a pair of duplicates
_LEAST_APART = 0.04  # a smaller share of pairs under the threshold may be due to a few outliers
_CHANCE_MARKS = 1e-3  # a threshold is refused if this share of the rows would be marked by chance
# The share of the threshold that is left once the rows' common direction is taken away:
_MOSTLY_LEFT = 0.75  # with so much left, the common direction is not to blame
_LITTLE_LEFT = 0.5  # with less left, rows that merely share a subject reach the threshold
_COPY_COSINE = 0.98  # no embedding model gives unrelated texts so high a cosine
_LEAST_OF_A_SIGN = 0.25  # an embedding has so many values of each sign; bytes and counts do not


def check_threshold(sample: Array, candidates: int, threshold: float) -> None:
    """Raise if unrelated rows would be marked, once each is compared with so many candidates.

    The sample is (n, d) random distinct rows.
    """
    if len(sample) < _LEAST_ROWS:
        return
    units = unit_rows(sample)
    cosines = units @ units.T
    pairs = cosines[np.triu_indices(len(units), 1)]
    apart = pairs[pairs < threshold]
    if len(apart) < _LEAST_APART * len(pairs):
        is_sound = _are_copies_of_one_embedding(units, pairs)
    else:
        # Rows that repeat another even within the sample give few independent chances.
        unique_share = np.mean((cosines >= threshold).sum(axis=1) <= 1)
        chances = max(len(units), unique_share * candidates)
        is_sound = not _is_reached_by_chance(apart, chances, threshold)
    if not is_sound:
        raise InputError(
            f"two rows taken at random have a cosine of about {np.median(pairs):.4g}, so unrelated "
            f"rows would be marked at {threshold:g}. Centre the vectors (subtract 128 from "
            "unsigned bytes, unpack packed bits to -1 and 1, standardise other features), or raise "
            "the threshold. If rows that close are duplicates to you, set checkThreshold=False "
            "(--no-check-threshold)"
        )


def _are_copies_of_one_embedding(units: Array, pairs: Array) -> bool:
    """Tell near copies of one row from rows that only share an offset, as far as signs can."""
    rarer_sign = min(np.mean(units < 0), np.mean(units > 0))
    return bool(rarer_sign >= _LEAST_OF_A_SIGN and np.median(pairs) >= _COPY_COSINE)


def _is_reached_by_chance(apart: Array, chances: float, threshold: float) -> bool:
    """Fit a normal tail to the cosines under the threshold, where true duplicates have no say."""
    low, median, high = np.quantile(apart, ndtr([-1, 0, 3]))  # at -1, 0 and 3 sigma
    left = (threshold - median) / (1 - median) / threshold
    # Centred rows may be close by chance too, in few dimensions, but then they truly are close.
    if left >= _MOSTLY_LEFT:
        return False
    # Fisher's transform makes cosines about normal.
    cosines = np.clip([low, median, high, threshold], -1 + 1e-15, 1 - 1e-15)
    low, median, high, bar = np.arctanh(cosines)
    sigma = (high - median) / 3
    if left >= _LITTLE_LEFT:  # related pairs widen the upper half, and may well be duplicates
        sigma = min(sigma, median - low)
    return bool(chances * ndtr((median - bar) / max(sigma, 1e-15)) >= _CHANCE_MARKS)
