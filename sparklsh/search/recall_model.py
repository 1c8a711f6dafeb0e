"""Adaptive probing: estimate how widely a row must search to hold a target recall.

An index's margins are tuned on rows like the fit's. This model needs only the centres and their
cells, so it holds for any row. The best centre that a row has found so far sets the least cosine
that a better one can have with it. The lower that cosine, the less the row resembles the coarse
centroids of that better centre, and the more cells it must probe.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from sparklsh.arrays import Array, spans, squared_norms
from sparklsh.search.cells import Cells
from sparklsh.search.kernels.layout import AdaptiveProbing

_LEVELS = 64  # cosines from 0 to 1 are rounded down to this many levels
_SAMPLED_CENTRES = 256  # they are evenly spaced by how well their cells represent them
_SAMPLED_CENTROIDS = 256  # the first ones will do, as they are in random order
# Centroids that crowd into a few directions add noise. Only this share of it counts, since a row's
# nearest centre leans as the row does. With less, texts on a new subject missed far too often.
_CROWDING_SHARE = 0.3
_BISECTIONS = 10  # these leave an error of 0.002 in a cosine
_TILE_VALUES = 1 << 18  # this many stay in cache
# Unprobed cells, and poor estimates from signs, may cause these shares of the allowed misses.
_ADAPTIVE_CELLS_SHARE, _ADAPTIVE_SIGNS_SHARE = 0.5, 0.3
SIGN_ERROR = (np.pi / 2 - 1) ** 0.5  # the standard error of a cosine that one sign estimates
_EVERY_CELL = -2.0  # lower than any cosine, so that every cell is probed


@dataclass(frozen=True, eq=False)
class RecallModel:
    """Tabulates the effort that finds a better centre, if any, with the target's probability.

    At each level, a row probes the cells whose centroids have at least `probe_cosines[level]` with
    it, and adds at least `cosine_margins[level]` to each cosine that signs estimate.
    """

    probing: AdaptiveProbing
    median_length: float  # of the centres, measured from the cells' origin
    noise: float  # the variance of a centroid's cosine with an unrelated direction

    @classmethod
    def of(
        cls,
        cells: Cells,
        centre_cells: Array,
        centres: Array,
        prices: Array,
        bits: int,
        target: float,
    ) -> Self:
        """Build the model for (k, d) centres, which lie in the (k, 2) `centre_cells`."""
        lengths = np.empty(len(centres))
        products = np.empty(centre_cells.shape)
        for span in spans(len(centres), _TILE_VALUES // centres.shape[1]):
            centred = centres[span] - cells.origin
            lengths[span] = np.sqrt(squared_norms(centred))
            products[span] = np.einsum("kd,kcd->kc", centred, cells.centroids[centre_cells[span]])
        fits = products / np.maximum(lengths, 1e-30)[:, None]
        # Sorted, so that the sample does not depend on the centres' numbers.
        fits = fits[np.lexsort(fits.T[::-1])][:: math.ceil(len(fits) / _SAMPLED_CENTRES)]
        cosines = np.arange(_LEVELS) / _LEVELS
        noise = _noise(cells.centroids)
        probe_cosines = _probe_cosines(cosines, fits, noise, _ADAPTIVE_CELLS_SHARE * (1 - target))
        probe_cosines[0] = _EVERY_CELL  # this level also serves negative cosines
        errors = SIGN_ERROR * np.sqrt((1 - cosines**2) / bits)
        cosine_margins = -ndtri(_ADAPTIVE_SIGNS_SHARE * (1 - target)) * errors
        shortest, median, longest = np.quantile(lengths, [0, 0.5, 1]).tolist()
        by_level = probe_cosines.astype(np.float32), cosine_margins.astype(np.float32)
        probing = AdaptiveProbing(*by_level, shortest, longest, float(prices.min()))
        return cls(probing, median, noise)

    def least_cosines(self, lengths: Array, scores: Array) -> Array:
        """Return each row's (n,) least cosine with the centroid of a cell that it must probe.

        The rows have these (n,) lengths, and these (n,) scores to beat.
        """
        probing = self.probing
        # A better centre c has |c|^2 - 2 |c| |x| cos below this bar.
        bars = scores - probing.least_price - lengths**2
        # At this length, it needs the lowest cosine.
        radii = np.clip(np.sqrt(np.maximum(-bars, 0)), probing.shortest, probing.longest)
        with np.errstate(over="ignore"):
            cosines = (radii**2 - bars) / np.maximum(2 * radii * lengths, 1e-30)
            return probing.probe_cosines[np.clip(cosines * _LEVELS, 0, _LEVELS - 1).astype(np.intp)]


def _noise(centroids: Array) -> float:
    """Return the variance of the cosine of a centroid with an unrelated direction.

    That is 1/d, and more where the centroids crowd into a few directions.
    """
    some = centroids[:_SAMPLED_CENTROIDS].astype(np.float64)
    even = 1 / centroids.shape[1]
    pairs = max(1, len(some) * (len(some) - 1))
    crowded = (np.square(some @ some.T).sum() - len(some)) / pairs
    return even + _CROWDING_SHARE * max(0.0, float(crowded) - even)


def _probe_cosines(cosines: Array, fits: Array, noise: float, misses: float) -> Array:
    """For each cosine of a row with a centre, find the floor that loses this share of centres.

    `fits` holds (m, 2) cosines of centres with their coarse centroids. A row's cosine with such a
    centroid is the product of the two cosines, plus normal `noise` from their parts across the
    centre.
    """
    cosines = cosines[:, None, None]
    deviations = np.sqrt((1 - cosines**2) * np.maximum(1 - fits**2, 1e-6) * noise)
    floors = np.full(len(cosines), -1.0)
    for halvings in range(_BISECTIONS):
        tried = floors + 0.5**halvings
        # A centre is lost if both of its cells are below the floor.
        lost = ndtr((tried[:, None, None] - cosines * fits) / deviations).prod(axis=2).mean(axis=1)
        floors = np.where(lost <= misses, tried, floors)
    return floors
