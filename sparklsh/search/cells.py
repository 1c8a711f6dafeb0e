"""This is the coarse quantiser: k-means cells, whose centroids a few Lloyd steps have placed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, Distribute, here, in_threads, membership, spans, squared_norms
from sparklsh.search.nearest import NearestSearch

TRAINING_STEPS = 4  # more Lloyd steps than this no longer shorten a search
_POINTS_PER_CELL = 32  # nor do more training points than this
_TILE_SCORES = 1 << 18  # this many scores stay in a core's cache
_MEDIAN_POINTS = 256  # enough to tell where most points lie
_OUTLYING = 1e4  # a point is an outlier beyond this many times the median squared distance
_ROUNDING = 2.0**-23  # float32's precision, which keeps the unit of a probe margin above zero
# Unit vectors lie on a grid of this many steps. Their products and all partial sums then fit in
# float32's 24 bits, so a point's cells do not depend on the points that it is multiplied beside.
_GRID = 2**11
# Data has many intrinsic dimensions if the nearest centres leave this share of its variance.
# Embeddings leave over a half, and image patches under 0.2.
_HIGH_DIMENSIONAL = 0.3


@dataclass(frozen=True, eq=False)
class Cells:
    """Parts space into cells around coarse centroids. A point's lowest score is for its own cell.

    In few intrinsic dimensions, scores go by Euclidean distance. In many, every point would be
    nearest to the centroids around the origin, so the cells go `by_direction`, as in spherical
    k-means.
    """

    origin: Array  # (d,)
    centroids: (
        Array  # (cells, d) the coarse centroids less the origin; unit vectors if by direction
    )
    by_direction: bool

    @classmethod
    def train(
        cls,
        points: Array,
        count: int,
        by_direction: bool,
        rng: np.random.Generator,
        distribute: Distribute = here,
        steps: int = TRAINING_STEPS,
    ) -> "Cells":
        """Place at most `count` cells among (n, d) points."""
        points = points[rng.permutation(len(points))[: count * _POINTS_PER_CELL]]
        cells = cls(trimmed_mean(points), points[:0], by_direction)
        return cells.around(points[:count]).settled(points, distribute, steps)

    def around(self, points: Array) -> "Cells":
        """Return cells of the same kind and origin, with a centroid at each of these points."""
        return replace(self, centroids=self.centred(points))

    def settled(
        self, points: Array, distribute: Distribute = here, steps: int = TRAINING_STEPS
    ) -> "Cells":
        """Return the cells after some Lloyd steps on (n, d) points."""
        cells = self
        for _ in range(steps):
            cells = cells.refitted(points, cells.homes(points, distribute))
        return cells

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def _square_weight(self) -> float:
        """Return w in a point's score for a centroid c, which is w |c|^2 - c . (x - origin)."""
        return 0.0 if self.by_direction else 0.5

    def _offsets(self) -> Array:
        """Return the (cells,) part of the scores that does not depend on the point."""
        centroids = self.centroids.astype(np.float64)
        return centroids @ self.origin + self._square_weight * squared_norms(centroids)

    def scores(self, points: Array) -> Array:
        """Return the (n, cells) scores of (n, d) points."""
        scores = points @ -self.centroids.T.astype(points.dtype, copy=False)
        scores += self._offsets().astype(points.dtype)
        return scores

    @property
    def places(self) -> Array:
        """Return the (cells, d) centroids in the points' own coordinates."""
        return self.centroids + self.origin.astype(np.float64)

    def homes(self, points: Array, distribute: Distribute = here) -> Array:
        """Return the (n,) cells that the points lie in."""
        return NearestSearch(self.places).ranked_distributed(points, 1, distribute)[:, 0]

    def probe_margins(self, points: Array) -> Array:
        """Return the (n, cells) least margins at which each point probes each cell.

        A margin is how much worse the cell scores than the point's own, relative to that one.
        """
        scores = self.scores(points)
        best = scores.min(axis=1)
        own_terms = self._square_weight * squared_norms(points - self.origin.astype(points.dtype))
        # The unit is the best dot product, or half the squared distance to the best centroid.
        unit = np.abs(best + own_terms) + _ROUNDING * own_terms
        scores -= best[:, None]
        with np.errstate(over="ignore"):
            scores /= np.maximum(unit, np.finfo(unit.dtype).tiny)[:, None]
        return scores

    def least_distances(self, points: Array, homes: Array) -> Array:
        """Return (n, cells) lower bounds on the distance from each point to each cell.

        A cell lies beyond the plane midway between its centroid and that of the point's home.
        """
        assert not self.by_direction
        scores = self.scores(points)
        scores -= scores[np.arange(len(points)), homes, None]
        used, places = np.unique(homes, return_inverse=True)
        centroids = self.centroids.astype(np.float64)
        squares = squared_norms(centroids)
        products = centroids[used] @ centroids.T
        gaps = np.sqrt(np.maximum(squares[used, None] + squares - 2 * products, 0))
        return scores * np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps > 0)[places]

    def refitted(self, points: Array, homes: Array) -> "Cells":
        """Take one Lloyd step. Cells that hold no point are dropped."""
        sizes = np.bincount(homes, minlength=len(self))
        origin = self.origin.astype(points.dtype)
        sums = np.zeros(self.centroids.shape)
        for span in spans(len(points), max(8 * len(self), _TILE_SCORES // points.shape[1])):
            centred = points[span] - origin
            weights = _inverse_lengths(centred) if self.by_direction else np.ones(len(centred))
            sums += membership(homes[span], weights.astype(centred.dtype), len(self)) @ centred
        means = (sums[sizes > 0] / sizes[sizes > 0, None]).astype(points.dtype)
        return replace(self, centroids=_unit(means) if self.by_direction else means)

    def misfits(self, points: Array, homes: Array) -> Array:
        """Return (n,) how poorly each point's cell represents it, as a squared distance."""

        def measure(span: slice) -> Array:
            return squared_norms(self.centred(points[span]) - self.centroids[homes[span]])

        return np.concatenate(in_threads(measure, self._tiles(points)))

    def _tiles(self, points: Array) -> Iterator[slice]:
        return spans(len(points), _TILE_SCORES // points.shape[1])

    def best_two(self, points: Array, distribute: Distribute = here, weight: float = 1) -> Array:
        """Return (n, 2) each point's own cell, and a second for the rows that miss the first.

        The second's residual should be orthogonal to the first's, as in ScaNN's SOAR. The
        weight says how much that counts.
        """
        nanoseconds = 2.5 * len(points) * len(self) * costs.product(points.shape[1])
        return distribute(partial(self._best_two, points, weight), len(points), nanoseconds)

    def _best_two(self, points: Array, weight: float, which: slice) -> Array:
        points = points[which]
        centroids = self.centroids.astype(points.dtype)
        listed = np.empty((len(points), 2), np.int32)
        square_terms = self._square_weight * squared_norms(centroids)
        for span in spans(len(points), max(256, _TILE_SCORES // len(self))):
            centred = self.centred(points[span])
            scores = np.negative(centred) @ centroids.T
            if self._square_weight:
                scores += square_terms
            listed[span, 0] = homes = scores.argmin(axis=1)
            everyone = np.arange(len(homes))
            along = -scores[everyone, homes, None] if self.by_direction else 1
            residuals = _unit(centred - along * centroids[homes])
            # The penalty is weight (r1 . r2)^2 / (2 |r1|^2), where r1 and r2 are the residuals.
            parallel = residuals @ centroids.T
            parallel -= np.einsum("nd,nd->n", residuals, centred)[:, None]
            parallel *= parallel
            scores *= 2 / weight
            scores += parallel
            scores[everyone, homes] = np.inf
            listed[span, 1] = scores.argmin(axis=1)
        return listed

    def centred(self, points: Array) -> Array:
        """Return (n, d) points as the centroids are held: less the origin, and perhaps as units."""
        centred = points - self.origin.astype(points.dtype)
        return _unit(centred) if self.by_direction else centred


def is_high_dimensional(rows: Array, nearest_centres: Array) -> bool:
    """Tell whether (n, d) rows are far even from their nearest centres, as embeddings are."""
    variance = np.median(squared_norms(rows - np.median(rows, axis=0)))
    gaps = squared_norms(rows - nearest_centres)
    # Not the median: where centres are nearly as many as rows, most rows lie on one.
    return bool(np.quantile(gaps, 0.75) > _HIGH_DIMENSIONAL * variance)


def trimmed_mean(points: Array) -> Array:
    """Return the mean of all but the outliers, any one of which would pull it far away."""
    gaps = squared_norms(points - np.median(points[:_MEDIAN_POINTS], axis=0))
    return points.mean(axis=0, where=(gaps <= _OUTLYING * np.median(gaps))[:, None])


def _inverse_lengths(points: Array) -> Array:
    lengths = np.sqrt(squared_norms(points))
    return 1 / np.where(lengths > 0, lengths, 1)


def _unit(points: Array) -> Array:
    units = points * (_GRID * _inverse_lengths(points))[:, None]
    np.rint(units, out=units)
    units /= _GRID
    return units
