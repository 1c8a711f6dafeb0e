"""The one partition of space: cells around anchors, which a few of Lloyd's steps have placed."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array, Distribute, here, membership, spans, squared_norms
from sparklsh.search.nearest import NearestSearch

TRAINING_STEPS = 4  # more no longer shorten a search
_POINTS_PER_CELL = 32  # in training; nor do more of these
_TILE_SCORES = 1 << 18  # stay in a core's cache
_MEDIAN_POINTS = 256  # enough to tell where most points lie
_WILD = 1e4  # times the median squared distance from there
_ROUNDING = 2.0**-23  # a row on its anchor keeps this share of its length as the unit of its reach


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell has an anchor, and a point's score for it is lower the closer the two are.

    In few intrinsic dimensions, close means near. In many, every point is nearest to the anchors
    about the origin, so there the cells go `by_direction`.
    """

    origin: Array  # (d,)
    anchors: Array  # (cells, d), from the origin; unit vectors if by direction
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
        """At most `count` cells."""
        points = points[rng.permutation(len(points))[: count * _POINTS_PER_CELL]]
        cells = cls(_tame_mean(points), points[:0], by_direction)
        return cells.around(points[:count]).settled(points, distribute, steps)

    def around(self, points: Array) -> "Cells":
        """Of the same kind and origin, with an anchor at each of these."""
        return replace(self, anchors=self._placed(points))

    def settled(
        self, points: Array, distribute: Distribute = here, steps: int = TRAINING_STEPS
    ) -> "Cells":
        cells = self
        for _ in range(steps):
            cells = cells.refitted(points, cells.homes(points, distribute))
        return cells

    def __len__(self) -> int:
        return len(self.anchors)

    @property
    def lift(self) -> float:
        """A row's best score, plus this much of its squared length, is the unit of its reach."""
        return 0.0 if self.by_direction else 0.5

    def offsets(self) -> Array:
        """(cells,) a point x has the scores `offsets - anchors @ x`."""
        anchors = self.anchors.astype(np.float64)
        return anchors @ self.origin + self.lift * squared_norms(anchors)

    def scores(self, points: Array) -> Array:
        scores = points @ -self.anchors.T.astype(points.dtype, copy=False)
        scores += self.offsets().astype(points.dtype)
        return scores

    @property
    def places(self) -> Array:
        """The anchors in the points' own coordinates. A point's best cell has the nearest."""
        return self.anchors + self.origin.astype(np.float64)

    def homes(self, points: Array, distribute: Distribute = here) -> Array:
        return NearestSearch(self.places).ranked_distributed(points, 1, distribute)[:, 0]

    def reaches(self, points: Array) -> Array:
        """(n, cells) how far each point must reach to probe each cell; 0 for its best."""
        scores = self.scores(points)
        best = scores.min(axis=1)
        lifted = self.lift * squared_norms(points - self.origin.astype(points.dtype))
        unit = np.abs(best + lifted) + _ROUNDING * lifted
        scores -= best[:, None]
        with np.errstate(over="ignore"):
            scores /= np.maximum(unit, np.finfo(unit.dtype).tiny)[:, None]
        return scores

    def borders(self, points: Array, homes: Array) -> Array:
        """Return (n, cells) lower bounds on the distance from each point to each cell.

        A cell lies beyond the plane that is midway between its anchor and that of the point's home.
        """
        assert not self.by_direction
        scores = self.scores(points)
        scores -= scores[np.arange(len(points)), homes, None]
        used, places = np.unique(homes, return_inverse=True)
        anchors = self.anchors.astype(np.float64)
        squares = squared_norms(anchors)
        gaps = np.sqrt(np.maximum(squares[used, None] + squares - 2 * anchors[used] @ anchors.T, 0))
        return scores * np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps > 0)[places]

    def refitted(self, points: Array, homes: Array) -> "Cells":
        """One of Lloyd's steps. Cells that hold no point are dropped."""
        sizes = np.bincount(homes, minlength=len(self))
        origin = self.origin.astype(points.dtype)
        sums = np.zeros(self.anchors.shape)
        for span in spans(len(points), max(8 * len(self), _TILE_SCORES // points.shape[1])):
            placed = points[span] - origin
            weights = _inverse_lengths(placed) if self.by_direction else np.ones(len(placed))
            sums += membership(homes[span], weights.astype(placed.dtype), len(self)) @ placed
        means = (sums[sizes > 0] / sizes[sizes > 0, None]).astype(points.dtype)
        return replace(self, anchors=_unit(means) if self.by_direction else means)

    def listings(self, points: Array, distribute: Distribute = here) -> Array:
        """(n, 2) each point's best cell, and a second that rows find when they miss the first.

        So the second's residual should be orthogonal to the first's, as in ScaNN's SOAR.
        """
        nanoseconds = 2.5 * len(points) * len(self) * costs.product(points.shape[1])
        return distribute(partial(self._listings, points), len(points), nanoseconds)

    def _listings(self, points: Array, which: slice) -> Array:
        points, anchors = points[which], self.anchors.astype(points.dtype)
        listed = np.empty((len(points), 2), np.int32)
        lifts = self.lift * squared_norms(anchors)
        for span in spans(len(points), max(256, _TILE_SCORES // len(self))):
            placed = self._placed(points[span])
            scores = np.negative(placed) @ anchors.T
            if self.lift:
                scores += lifts
            listed[span, 0] = homes = scores.argmin(axis=1)
            everyone = np.arange(len(homes))
            along = -scores[everyone, homes, None] if self.by_direction else 1
            residuals = _unit(placed - along * anchors[homes]) * placed.dtype.type(0.5**0.5)
            parallel = residuals @ anchors.T
            parallel -= np.einsum("nd,nd->n", residuals, placed)[:, None]
            parallel *= parallel
            scores += parallel
            scores[everyone, homes] = np.inf
            listed[span, 1] = scores.argmin(axis=1)
        return listed

    def _placed(self, points: Array) -> Array:
        centred = points - self.origin.astype(points.dtype)
        return _unit(centred) if self.by_direction else centred


def _tame_mean(points: Array) -> Array:
    """The mean of all but the wild points, any one of which would pull it away from the rest."""
    gaps = squared_norms(points - np.median(points[:_MEDIAN_POINTS], axis=0))
    return points.mean(axis=0, where=(gaps <= _WILD * np.median(gaps))[:, None])


def _inverse_lengths(points: Array) -> Array:
    lengths = np.sqrt(squared_norms(points))
    return 1 / np.where(lengths > 0, lengths, 1)


def _unit(points: Array) -> Array:
    return points * _inverse_lengths(points)[:, None]
