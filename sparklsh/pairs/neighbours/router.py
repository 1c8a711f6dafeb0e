"""Choose the two cells that list each reference row, and the cells that each query probes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sparklsh.arrays import Array, Distribute, here, spans, squared_norms
from sparklsh.model.rows.blocks import unit_rows
from sparklsh.model.rows.data import Data
from sparklsh.model.rows.sample import draw_sample, sample_size
from sparklsh.pairs.neighbours.choosing import CellChooser, best_first, reaches
from sparklsh.pairs.routed import RowCells
from sparklsh.search.cells import TRAINING_STEPS, Cells, is_high_dimensional, trimmed_mean
from sparklsh.search.hashing.content import generator
from sparklsh.search.nearest import NearestSearch
from sparklsh.search.neighbours import locality_order
from sparklsh.search.recall_model import RecallModel
from sparklsh.search.signs import SignHash

_CELLS_PER_ROOT = 5  # with 5 sqrt(n) cells, listing and choosing cost about as much as scanning
_SAMPLED_PER_CELL = 20  # more training rows cost more than the better cells save
_LEAST_SAMPLED_PER_CELL = 4  # with fewer, cells are very uneven
_TRIED_ROWS = 512  # enough to tell how far rows lie from their nearest centroids
_TILE_ROWS = 512  # so many stay in cache while they become points
_FARTHEST = 1e15  # in units of `scale`; the square of a longer point would overflow float32


@dataclass(frozen=True, eq=False)
class Router:
    """Holds the cells of a reference. It depends on neither the partitions nor the cluster.

    Distances are measured between *vectors*: rows in float64, of length one under cosine. Cells and
    signs work on *points*: vectors less the origin, in units of the scale.
    """

    cosine: bool
    origin: Array  # (d,)
    scale: float
    cells: Cells  # neighbouring ones have near numbers
    signs: SignHash
    sizes: Array  # (cells,) how many rows lie in each; `loads` until they have been counted
    loads: Array  # (cells,) the sample's estimate of those, by which shards are cut

    @classmethod
    def train(cls, data: Data, cosine: bool, seed: int, distribute: Distribute = here) -> "Router":
        """Place cells among a sample of the rows."""
        rng, census = generator(seed, "cells"), data.census
        count = int(_CELLS_PER_ROOT * census.distinct**0.5)
        size = sample_size(_SAMPLED_PER_CELL * count, 1, census.dimension)
        sample = draw_sample(data, size, seed)
        count = max(1, min(count, len(sample) // _LEAST_SAMPLED_PER_CELL))

        points = _vectors(sample.rows, cosine)
        origin = trimmed_mean(points)
        points -= origin
        scale = float(np.median(squared_norms(points)) ** 0.5) or 1.0
        points = np.clip(points / scale, -_FARTHEST, _FARTHEST)
        seeds, tried = points[:count], points[-_TRIED_ROWS:]
        by_direction = is_high_dimensional(tried, seeds[NearestSearch(seeds).find(tried)])
        points = points.astype(np.float32 if by_direction else np.float64, copy=False)

        cells = Cells(np.zeros(census.dimension, points.dtype), seeds, by_direction)
        cells = cells.around(points[:count])
        for _ in range(TRAINING_STEPS):
            cells = cells.refitted(points, _homes(cells, points, distribute))
        cells = replace(cells, centroids=cells.centroids[locality_order(cells.centroids)])
        loads = 0.5 + np.bincount(_homes(cells, points, distribute), sample.weights, len(cells))
        signs = SignHash.draw(census.dimension, rng)
        return cls(cosine, origin, scale, cells, signs, loads, loads)

    def vectors(self, rows: Array) -> Array:
        return _vectors(rows, self.cosine)

    def points(self, vectors: Array, dtype: np.dtype | type = np.float32) -> Array:
        points = vectors - self.origin
        with np.errstate(over="ignore"):
            points /= self.scale
        return np.clip(points, -_FARTHEST, _FARTHEST, out=points).astype(dtype, copy=False)

    def listings(self, rows: Array, distribute: Distribute = here) -> Array:
        """Return the (n, 2) cells that list these reference rows. The first is a row's own."""
        nanoseconds = 2 * len(rows) * self._chooser.nanoseconds
        return distribute(partial(self._listings, rows), len(rows), nanoseconds)

    def probes(self, vectors: Array, reach: float, count: int) -> RowCells:
        """Return the cells within each query's reach, and at least enough for `count` rows."""
        return self._chooser.within_reach(self._points(vectors), reach, self.sizes, count)

    def required_reaches(self, vectors: Array, queries: Array, cells: Array) -> Array:
        """Return the (m,) least reaches at which these ascending queries probe one of two cells."""
        required = np.empty(len(queries))
        for span, gaps in self._chooser.gaps(self._points(vectors)):
            own = slice(*np.searchsorted(queries, [span.start, span.stop]))
            required[own] = reaches(gaps)[queries[own, None] - span.start, cells[own]].min(axis=1)
        return required

    def probes_within(self, vectors: Array, radii: Array, model: RecallModel | None) -> RowCells:
        """Return the cells that may hold a row within each query's (n,) Euclidean radius.

        Cells that go by direction need a model of that. For the others it is certain.
        """
        every, parts = self._points(vectors), []
        for span, gaps in self._chooser.gaps(every):
            points, within = every[span], np.minimum(radii[span] / self.scale, _FARTHEST)
            if model is None:
                least = self.cells.least_distances(points, gaps.argmin(axis=1))
                is_needed = least <= within[:, None]
            else:
                lengths = np.sqrt(squared_norms(points), dtype=np.float64)
                least = model.least_cosines(lengths, within**2)
                is_needed = self.cells.scores(self.cells.centred(points)) <= -least[:, None]
            parts.append(best_first(gaps, is_needed))
        return RowCells.joined(parts)

    @cached_property
    def _chooser(self) -> CellChooser:
        return CellChooser(self.cells)

    def _listings(self, rows: Array, which: slice) -> Array:
        rows = rows[which]
        parts = (self._points(self.vectors(rows[span])) for span in spans(len(rows), _TILE_ROWS))
        return np.concatenate(list(map(self._chooser.best_two, parts)))

    def _points(self, vectors: Array) -> Array:
        return self.points(vectors, self.cells.centroids.dtype)


def _homes(cells: Cells, points: Array, distribute: Distribute) -> Array:
    chooser = CellChooser(cells)
    nanoseconds = len(points) * chooser.nanoseconds
    return distribute(partial(chooser.homes, points), len(points), nanoseconds)


def _vectors(rows: Array, cosine: bool) -> Array:
    return unit_rows(rows) if cosine else rows.astype(np.float64)
