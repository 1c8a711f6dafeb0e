"""Search the cells that one shard holds. A reference that is broadcast is a single shard."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparklsh.arrays import Array, order_by, spans
from sparklsh.pairs.neighbours.distinct import DistinctRows
from sparklsh.pairs.neighbours.lists import Lists, Pairs, places_in_lists
from sparklsh.pairs.neighbours.products import STRIPE, nearest_in_groups
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.routed import Received, RowCells
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import Tiles
from sparklsh.search.recall_model import RecallModel
from sparklsh.search.tiles import Coder

_MOST_QUERIES = 10_000  # a whole Arrow batch is searched at once, to share the reading of a cell
_BATCH_VALUES = 1 << 22  # and they have at most so many values, probed cells or neighbours
_ENCODED_VALUES = 1 << 18  # so many values stay in cache
_SPARE_FINALISTS = 8  # with these and half as many again as asked for, few lists are in doubt
_MOST_FINALISTS = 256  # the kernel keeps its lists in order one by one, which costs their square
_SURE_ERRORS = 4  # bytes are taken to misjudge no pair of scores by so many standard errors
_MODELLED_ROWS = 4096  # enough to show how well cells fit their rows


@dataclass(frozen=True, eq=False)
class Effort:
    """Says how hard a query searches. The default is the exact search."""

    reach: float = math.inf  # it probes the cells within this; see `choosing`
    cosine_margin: float = 0.0  # this is added to each cosine that signs estimate
    probed_cells: int = 0  # about how many that makes, which sizes a batch
    # If set, a query goes on to any cell that may hold a nearer row than it has found.
    is_adaptive: bool = False
    recall_model: RecallModel | None = None  # which cells those are, if they go by direction

    @property
    def is_exact(self) -> bool:
        return self.reach == math.inf

    def batch_size(self, count: int, width: int) -> int:
        """Return how many queries of this width should be searched at once, for so many rows."""
        values_each = max(2 * count, width, self.probed_cells)
        return max(1, min(_MOST_QUERIES, _BATCH_VALUES // values_each))


class Shard:
    """Holds the reference rows that a run of cells lists, and finds the nearest of them."""

    def __init__(self, router: Router, shard_of_cell: Array, received: Received) -> None:
        self.router = router
        self.keys = received.keys
        self.distinct = DistinctRows.of(received, router.cosine)
        bounds = np.searchsorted(shard_of_cell, [received.shard, received.shard + 1])
        self._cells = range(*bounds)

    @property
    def sizes(self) -> Array:
        """Count the rows that lie in each of the router's cells, if that cell is this shard's."""
        copies = np.diff(self.distinct.starts) * (self._listings[:, 0] >= 0)
        sizes = np.bincount(self.distinct.cells[:, 0], copies, len(self.router.cells))
        return sizes.astype(np.int64)

    def search(
        self,
        rows: Array,
        count: int,
        effort: Effort,
        probes: RowCells | None = None,
        with_cells: bool = False,
    ) -> Lists:
        """List the `count` nearest rows of each of (n, d) queries. Their probes may be given."""
        parts = []
        for span in spans(len(rows), effort.batch_size(count, rows.shape[1])):
            own = None if probes is None else probes.take(np.arange(span.start, span.stop))
            pairs = self._nearest_labels(self.router.vectors(rows[span]), count, effort, own)
            pairs, labels = self.distinct.with_copies(pairs, count)
            cells = self.distinct.cells[labels, : 2 if with_cells else 0]
            keys = self.keys.take(pairs.rows)
            parts.append(Lists(span.start + pairs.queries, pairs.distances, keys, cells, count))
        return Lists.joined(parts)

    def recall_model(self, target: float) -> RecallModel | None:
        """Model how widely any query must probe. Only cells that go by direction need that."""
        router, labels = self.router, np.arange(len(self.distinct))
        if not router.cells.by_direction:
            return None
        labels = labels[:: math.ceil(len(labels) / _MODELLED_ROWS)]
        points, prices = router.points(self.distinct.vectors(labels)), np.zeros(len(labels))
        cells = self.distinct.cells[labels]
        return RecallModel.of(router.cells, cells, points, prices, router.signs.bits, target)

    def laid_out(self) -> "Shard":
        """Lay out the lists now, so that workers map them and do not each build their own."""
        if self.tiles is None:
            del self.tiles  # forget the cached None: workers may have Numba, unlike the driver
        return self

    @cached_property
    def tiles(self) -> Tiles | None:
        """These are the inverted lists in the kernel's layout, or None if there is no kernel."""
        if not (len(self.distinct) and (kernel := tuned("neighbours"))):
            return None
        router, labels = self.router, np.arange(len(self.distinct))
        parts = spans(len(labels), _ENCODED_VALUES // len(router.origin))
        points = (router.points(self.distinct.vectors(labels[span])) for span in parts)
        coder = Coder(kernel.encode, router.signs, np.zeros(len(router.origin)))
        return coder.tiled(points, self._listings, len(self._cells))

    @property
    def _listings(self) -> Array:
        """Return the (u, 2) cells, numbered from this shard's first. Those of others are -1."""
        cells = self.distinct.cells - self._cells.start
        return np.where((cells >= 0) & (cells < len(self._cells)), cells, -1)

    @cached_property
    def _members(self) -> list[Array]:
        """These are the labels in each of this shard's inverted lists."""
        listings = self._listings.ravel() + 1
        ends = np.cumsum(np.bincount(listings, minlength=len(self._cells) + 1))
        return np.split(order_by(listings) // 2, ends[:-1])[1:]

    def _nearest_labels(
        self, vectors: Array, count: int, effort: Effort, probes: RowCells | None
    ) -> Pairs:
        if effort.is_exact:
            return self._exactly(vectors, count)
        if probes is None:
            probes = self.router.probes(vectors, effort.reach, count)
        pairs = self._in_cells(vectors, probes, count, effort.cosine_margin)
        return self._widened(vectors, pairs, count, effort) if effort.is_adaptive else pairs

    def _exactly(self, vectors: Array, count: int) -> Pairs:
        # Each stripe has rows of all cells, so that the first ones already give a good bar.
        labels = np.flatnonzero(self._listings[:, 0] >= 0)  # a row's own cell is in one shard
        stripes = math.ceil(len(labels) / max(STRIPE, 2 * count))
        groups = ((np.arange(len(vectors)), labels[first::stripes]) for first in range(stripes))
        return nearest_in_groups(self.distinct, self.router, vectors, groups, count)

    def _in_cells(
        self, vectors: Array, probes: RowCells, count: int, cosine_margin: float
    ) -> Pairs:
        probes = probes.where(
            (probes.cells >= self._cells.start) & (probes.cells < self._cells.stop)
        )
        probes = RowCells(probes.counts, probes.cells - self._cells.start)
        finalists = count + count // 2 + _SPARE_FINALISTS
        kernel = tuned("neighbours")
        if kernel is None or finalists > _MOST_FINALISTS or self.tiles is None:
            return self._by_products(vectors, probes, count)

        given = self.router.points(vectors), self.tiles, probes.starts, probes.cells
        labels, scores, errors = kernel.finalists(*given, cosine_margin, count, finalists)
        may_be_listed = (labels >= 0) & (
            scores <= (scores[:, count - 1] + _SURE_ERRORS * errors)[:, None]
        )
        # If even the last finalist may belong in a list, so may rows that it has pushed out.
        unsure = np.flatnonzero(may_be_listed[:, -1])
        may_be_listed[unsure] = False
        queries, places = np.nonzero(may_be_listed)
        found = [
            self.distinct.measured(
                vectors, queries.copy(), labels[queries, places].astype(np.int64)
            )
        ]
        if len(unsure):
            again = self._by_products(vectors[unsure], probes.take(unsure), count, precise=True)
            found.append(again._replace(queries=unsure[again.queries]))
        return self.distinct.nearest(Pairs.joined(found), count)

    def _by_products(
        self, vectors: Array, probes: RowCells, count: int, precise: bool = False
    ) -> Pairs:
        def groups() -> Iterator[tuple[Array, Array]]:
            is_best = places_in_lists(probes.rows) == 0  # those give each query a good bar
            for wave in (probes.where(is_best), probes.where(~is_best)):
                for cell, queries in wave.by_cell():
                    yield queries, self._members[cell]

        return nearest_in_groups(self.distinct, self.router, vectors, groups(), count, precise)

    def _widened(self, vectors: Array, pairs: Pairs, count: int, effort: Effort) -> Pairs:
        """Search again, in every cell that may hold a nearer row than a query's farthest."""
        radii = np.zeros(len(vectors))
        found = self.distinct.with_copies(pairs, count)[0]
        np.maximum.at(radii, found.queries, self.distinct.radii(found.distances))
        probes = self.router.probes_within(vectors, radii, effort.recall_model)
        more = self._in_cells(vectors, probes, count, effort.cosine_margin)
        return self.distinct.nearest(Pairs.joined([pairs, more]), count)
