"""A task adds up these sums for each component, from labels or from responsibilities."""

from collections.abc import Iterable, Iterator

import numpy as np

from sparklsh.arrays import Array, distinct, fresh, membership, spans, squared_norms
from sparklsh.assign.queries import Assignment
from sparklsh.model.families import Components
from sparklsh.model.families.sketches import statistics_for
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.rounding import thresholds
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, Unbuffered, in_smallest_types
from sparklsh.search.kernels import tuned
from sparklsh.search.rounded import in_parts

# The aggregate "sizes" has these columns: the count of rows, their weight, and weighted sums of
# their costs, of what they would lose without their centre, and of their squares along its axis.
SCALARS = ROWS, MASS, COST, LOSS, WIDTH = range(5)
_TILE_VALUES = 1 << 17  # this many stay in cache
_MOST_VALUES = 1 << 25  # a task holds at most 256 MiB of sums


class Sizes:
    """Adds up each component's rows, their weight and their cost.

    Keys are twice the label, since `HalfSums` uses the odd ones for each cluster's second half.
    """

    def __init__(self, components: Components) -> None:
        self._scalars = np.zeros((len(SCALARS), 2 * components.k))

    def add(self, block: Block, found: Assignment) -> Iterable[Aggregates]:
        self._count(2 * found.labels, block, found)
        return ()

    def _count(self, keys: Array, block: Block, found: Assignment) -> None:
        self._add_to(ROWS, keys, np.ones(len(keys)))
        self._add_to(MASS, keys, block.weights)
        if found.costs is not None:
            self._add_to(COST, keys, block.weights * found.costs)

    def _add_to(self, column: int, keys: Array, values: Array) -> None:
        np.add.at(self._scalars[column], keys, values.view(fresh(self._scalars.dtype)))

    def aggregates(self) -> Iterator[Aggregates]:
        yield {"sizes": SumsByKey.nonzero_rows(self._scalars.T)}


class HalfSums(Sizes):
    """Adds up k-means's rows less their centres, for each half of each cluster.

    A cluster's halves lie on the two sides of its centre along its axis, and show what a split
    would gain. Quantised sums are small integers: quick to send, and the same in any order. Only
    halves that rows have met take a line of the table, which is sent on whenever it is full.
    """

    def __init__(self, components: Components, quantum: float, axes: Array | None) -> None:
        super().__init__(components)
        k, dimension = components.means.shape
        self._means = components.means
        self._quantum = quantum
        self._axes = axes
        self._table = np.zeros((min(2 * k, max(1, _MOST_VALUES // dimension)), dimension))
        self._slots = np.full(2 * k, -1)  # each half's line of the table, if it has one
        self._used = 0
        # Where the table is small, loading Numba would take longer than it saves.
        is_large = quantum and self._means.dtype == np.float32 and self._table.size > _TILE_VALUES
        self._kernel = tuned("sums") if is_large else None
        self._parts = in_parts(self._means)

    def add(self, block: Block, found: Assignment) -> Iterator[Aggregates]:
        along = self._along(block.rows, found.labels)
        keys = 2 * found.labels + (along > 0)
        self._count(keys, block, found)
        self._add_to(LOSS, keys, block.weights * _losses(block.rows, found))
        self._add_to(WIDTH, keys, block.weights * (along * along))
        holds_all = len(self._table) == len(self._slots)
        for span in spans(len(block), len(block) if holds_all else len(self._table)):
            if self._used + len(self._without_slots(keys[span])) > len(self._table):
                yield from self._drained()
            new = self._without_slots(keys[span])
            self._slots[new] = self._used + np.arange(len(new))
            self._used += len(new)
            self._add(block.take(span), found.labels[span], self._slots[keys[span]])

    def _without_slots(self, keys: Array) -> Array:
        return distinct(keys[self._slots[keys] < 0])

    def _along(self, rows: Array, labels: Array) -> Array:
        """Return how far each row lies from its centre, along that centre's axis."""
        along = np.zeros(len(rows), rows.dtype)
        axes = self._axes
        if axes is not None and self._kernel:
            self._kernel.project(np.ascontiguousarray(rows), labels, *self._parts, axes, along)
        elif axes is not None:
            for span in spans(len(rows), _TILE_VALUES // rows.shape[1]):
                own = axes[labels[span]].astype(rows.dtype)
                products = np.einsum("nd,nd->n", rows[span] - self._means[labels[span]], own)
                along[span] = products / np.sqrt(np.maximum(squared_norms(own), 1))
        return along

    def _add(self, block: Block, labels: Array, slots: Array) -> None:
        quantum = self._quantum
        dither = thresholds(block.ids, "steps")  # makes the rounding unbiased
        if self._kernel:
            rows, weights = map(np.ascontiguousarray, (block.rows, block.weights))
            given = rows, labels, *self._parts, weights, dither, 1 / quantum
            self._kernel.add_quantised(*given, slots, self._table)
            return
        for span in spans(len(block), _TILE_VALUES // self._table.shape[1]):
            rows, means = block.rows[span], self._means[labels[span]]
            if quantum:
                rows = np.floor(rows / quantum + dither[span, None])
                means = np.rint(means / quantum)
            touched, local = np.unique(slots[span], return_inverse=True)
            by_slot = membership(local, block.weights[span], len(touched))
            self._table[touched] += by_slot @ (rows - means)

    def _drained(self) -> Iterator[Aggregates]:
        keys = np.flatnonzero(self._slots >= 0)
        for span in spans(len(keys), _TILE_VALUES // self._table.shape[1]):
            sums = self._table.take(self._slots[keys[span]], axis=0)
            parts = (
                in_smallest_types(keys[span], sums)
                if self._quantum
                else [SumsByKey(keys[span], sums)]
            )
            yield from (Unbuffered(sums=part) for part in parts)
        self._table = np.zeros(self._table.shape)
        self._slots[keys] = -1
        self._used = 0

    def aggregates(self) -> Iterator[Aggregates]:
        yield from super().aggregates()
        yield from self._drained()


def _losses(rows: Array, found: Assignment) -> Array:
    """Return the (n,) rise in each row's cost if its centre were gone.

    A row that met no other centre is charged its squared length, which is much.
    """
    assert found.nearest is not None
    scores = found.nearest.scores
    if scores.shape[1] == 1:
        return np.zeros(len(rows))
    losses = scores[:, 1] - scores[:, 0]
    alone = np.flatnonzero(np.isinf(losses))
    losses[alone] = squared_norms(rows[alone]) + scores[alone, 0]
    return losses


class WeightedStatistics:
    """Adds up a mixture's sufficient statistics, weighted by the responsibilities."""

    def __init__(self, components: Components) -> None:
        self._statistics = statistics_for(components)

    def add(self, block: Block, found: Assignment) -> Iterable[Aggregates]:
        posterior = found.as_responsibilities()
        weights = block.weights[posterior.rows] * posterior.values
        self._statistics.add(block.rows, posterior.members, weights, posterior.rows)
        return ()

    def aggregates(self) -> Iterator[Aggregates]:
        table = self._statistics.table
        for span in spans(len(table), 8 * _TILE_VALUES // table.shape[1]):
            filled = SumsByKey.nonzero_rows(table[span])
            yield Unbuffered(statistics=SumsByKey(span.start + filled.keys, filled.sums))
