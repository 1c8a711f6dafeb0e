"""Cells of centres, so that a row need look only into the few that lie its way."""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, group_means, spans, squared_norms

_TRAINING_STEPS = 5
_POINTS_PER_CELL = 32  # in training
_TILE_SCORES = 1 << 20
ROUNDING = 2.0**-23  # a row on its anchor keeps this share of its length as the unit of its reach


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
        cls, points: Array, count: int, by_direction: bool, rng: np.random.Generator
    ) -> "Cells":
        points = points[rng.permutation(len(points))[: count * _POINTS_PER_CELL]]
        cells = cls(points.mean(axis=0), points[:0], by_direction)
        cells = replace(cells, anchors=cells._placed(points[:count]))
        for _ in range(_TRAINING_STEPS):
            cells = cells.refitted(points, cells.homes(points))
        return cells

    def __len__(self) -> int:
        return len(self.anchors)

    @property
    def lift(self) -> float:
        """A row's best score, plus this much of its squared length, is the unit of its reach."""
        return 0.0 if self.by_direction else 0.5

    def offsets(self) -> Array:
        """(cells,) a point x has the scores `offsets - anchors @ x`."""
        return self.anchors @ self.origin + self.lift * squared_norms(self.anchors)

    def scores(self, points: Array) -> Array:
        scores = points @ -self.anchors.T.astype(points.dtype, copy=False)
        scores += self.offsets().astype(points.dtype)
        return scores

    def homes(self, points: Array) -> Array:
        tiles = spans(len(points), _TILE_SCORES // len(self))
        return np.concatenate([self.scores(points[span]).argmin(axis=1) for span in tiles])

    def reaches(self, points: Array) -> Array:
        """(n, cells) how far each point must reach to probe each cell; 0 for its best."""
        scores = self.scores(points)
        best = scores.min(axis=1)
        lifted = self.lift * squared_norms(points - self.origin.astype(points.dtype))
        unit = np.abs(best + lifted) + ROUNDING * lifted
        scores -= best[:, None]
        with np.errstate(over="ignore"):
            scores /= np.maximum(unit, np.finfo(unit.dtype).tiny)[:, None]
        return scores

    def refitted(self, points: Array, homes: Array) -> "Cells":
        """One of Lloyd's steps. Cells that hold no point are dropped."""
        ones = np.ones(len(points), points.dtype)
        sizes, means = group_means(self._placed(points), ones, homes, len(self))
        means = means[sizes > 0].astype(points.dtype)
        return replace(self, anchors=_unit(means) if self.by_direction else means)

    def listings(self, points: Array) -> Array:
        """(n, 2) each point's best cell, and a second that rows find when they miss the first.

        So the second's residual should be orthogonal to the first's, as in ScaNN's SOAR.
        """
        listed, anchors = np.empty((len(points), 2), np.int32), self.anchors.astype(points.dtype)
        for span in spans(len(points), _TILE_SCORES // len(self)):
            placed = self._placed(points[span])
            scores = placed @ -anchors.T
            scores += self.lift * squared_norms(anchors)
            listed[span, 0] = homes = scores.argmin(axis=1)
            everyone = np.arange(len(homes))
            along = -scores[everyone, homes, None] if self.by_direction else 1
            residuals = _unit(placed - along * anchors[homes])
            parallel = residuals @ anchors.T
            parallel -= np.einsum("nd,nd->n", residuals, placed)[:, None]
            parallel *= parallel
            parallel *= 0.5
            scores += parallel
            scores[everyone, homes] = np.inf
            listed[span, 1] = scores.argmin(axis=1)
        return listed

    def _placed(self, points: Array) -> Array:
        centred = points - self.origin.astype(points.dtype)
        return _unit(centred) if self.by_direction else centred


def _unit(points: Array) -> Array:
    lengths = np.sqrt(squared_norms(points))
    return points / np.where(lengths > 0, lengths, 1)[:, None]
