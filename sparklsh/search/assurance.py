"""How widely a row must search, whatever kind of row it is.

A plan is tuned on rows like the fit's. What is here follows from the centres and their cells alone.
The best centre that a row has found so far sets the least cosine that a better one can have with
it. The lower that cosine, the less the row resembles that centre's anchors, and the more cells it
must probe.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from sparklsh.arrays import Array, spans, squared_norms
from sparklsh.search.cells import Cells
from sparklsh.search.kernels.layout import AdaptiveProbing

_LEVELS = 64  # of the cosine, from 0 to 1; a row takes the one below its own
_SAMPLED_CENTRES = 256  # evenly spaced by how well their cells represent them
_SAMPLED_ANCHORS = 256  # they are in random order
# Most crowding does no harm, since a row's nearest centre leans as the row does. With less than
# this share of it, texts on a subject that the fit never saw missed several times too often.
_CROWDING_SHARE = 0.3
_BISECTIONS = 10  # of the range of a cosine, which leave an error of 0.002
_TILE_VALUES = 1 << 18  # stay in cache
_CELLS_SHARE, _SIGNS_SHARE = 0.5, 0.3  # of the allowed misses; the rest is room for error
_SIGN_ERROR = (np.pi / 2 - 1) ** 0.5  # of a cosine that is estimated from one sign
_EVERY_CELL = -2.0  # a floor below any cosine


@dataclass(frozen=True, eq=False)
class Assurance:
    """The effort that finds a better centre with the target's probability, if there is one."""

    floors: Array  # (levels,) a row probes each cell whose anchor has this cosine with it, or more
    slacks: Array  # (levels,) and adds at least this to each cosine that signs estimate
    shortest: float  # of the centres' lengths, from the cells' origin
    usual: float
    longest: float
    least_price: float
    noise: float  # the variance of an anchor's cosine with an unrelated direction

    @classmethod
    def of(
        cls, cells: Cells, listings: Array, centres: Array, prices: Array, bits: int, target: float
    ) -> Self:
        """Work it out for (k, d) centres, each of which is in the two cells of its `listings`."""
        lengths, products = np.empty(len(centres)), np.empty(listings.shape)
        for span in spans(len(centres), _TILE_VALUES // centres.shape[1]):
            placed = centres[span] - cells.origin
            lengths[span] = np.sqrt(squared_norms(placed))
            products[span] = np.einsum("kd,kcd->kc", placed, cells.anchors[listings[span]])
        fits = products / np.maximum(lengths, 1e-30)[:, None]
        # Sorted, so that the sample does not depend on the centres' numbers.
        fits = fits[np.lexsort(fits.T[::-1])][:: -(-len(fits) // _SAMPLED_CENTRES)]
        cosines, noise = np.arange(_LEVELS) / _LEVELS, _noise(cells.anchors)
        floors = _floors(cosines, fits, noise, _CELLS_SHARE * (1 - target))
        floors[0] = _EVERY_CELL  # this level also serves negative cosines
        errors = _SIGN_ERROR * np.sqrt((1 - cosines**2) / bits)
        slacks = -ndtri(_SIGNS_SHARE * (1 - target)) * errors
        shortest, usual, longest = np.quantile(lengths, [0, 0.5, 1]).tolist()
        floors, slacks = floors.astype(np.float32), slacks.astype(np.float32)
        return cls(floors, slacks, shortest, usual, longest, float(prices.min()), noise)

    @property
    def widths(self) -> AdaptiveProbing:
        """The same, as the kernel takes it."""
        return AdaptiveProbing(
            self.floors, self.slacks, self.shortest, self.longest, self.least_price
        )

    def floors_for(self, lengths: Array, scores: Array) -> Array:
        """Return the (n,) floors of rows of these lengths, which have these scores to beat."""
        # A better centre c has |c|^2 - 2 |c| |x| cos below this bar.
        bars = scores - self.least_price - lengths**2
        # At this length, it needs the lowest cosine.
        radii = np.clip(np.sqrt(np.maximum(-bars, 0)), self.shortest, self.longest)
        with np.errstate(over="ignore"):
            cosines = (radii**2 - bars) / np.maximum(2 * radii * lengths, 1e-30)
            return self.floors[np.clip(cosines * _LEVELS, 0, _LEVELS - 1).astype(np.intp)]


def _noise(anchors: Array) -> float:
    """Return the variance of the cosine of an anchor with a direction that is unrelated to it.

    That is 1/d, and more where the anchors crowd into a few directions.
    """
    some = anchors[:_SAMPLED_ANCHORS].astype(np.float64)
    even, pairs = 1 / anchors.shape[1], max(1, len(some) * (len(some) - 1))
    crowded = (np.square(some @ some.T).sum() - len(some)) / pairs
    return even + _CROWDING_SHARE * max(0.0, float(crowded) - even)


def _floors(cosines: Array, fits: Array, noise: float, misses: float) -> Array:
    """For each cosine of a row with a centre, find the floor that loses this share of centres.

    `fits` holds (m, 2) cosines of centres with their anchors. A row's cosine with such an anchor is
    the product of the two cosines, plus normal `noise` from their parts across the centre.
    """
    cosines = cosines[:, None, None]
    deviations = np.sqrt((1 - cosines**2) * np.maximum(1 - fits**2, 1e-6) * noise)
    floors, step = np.full(len(cosines), -1.0), 1.0
    for _ in range(_BISECTIONS):
        tried = floors + step
        lost = ndtr((tried[:, None, None] - cosines * fits) / deviations).prod(axis=2).mean(axis=1)
        floors, step = np.where(lost <= misses, tried, floors), step / 2
    return floors
