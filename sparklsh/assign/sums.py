"""What a task adds up for each component, when rows have one label and when they have shares."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, distinct, fresh, membership, spans, squared_norms
from sparklsh.assign.queries import Assignment
from sparklsh.model.families import Components
from sparklsh.model.families.sketches import statistics_for
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.rounding import thresholds
from sparklsh.model.rows.sums_by_key import Aggregates, Final, SumsByKey, narrowed
from sparklsh.search.kernels import tuned

SCALARS = ROWS, MASS, COST, LOSS, WIDTH = range(5)  # the columns of the tally "sizes"
_TILE_VALUES = 1 << 17  # stay in cache
_MOST_VALUES = 1 << 25  # of sums that a task holds, which is 256 MiB


class Sizes:
    """Each component's rows, their weight and their cost.

    Keys are twice the label: `Halves` has the odd ones for the far side of each cluster.
    """

    def __init__(self, components: Components) -> None:
        self._scalars = np.zeros((len(SCALARS), 2 * components.k))

    def add(self, block: Block, found: Assignment) -> Iterable[Aggregates]:
        self._count(2 * found.labels, block, found)
        return ()

    def _count(self, keys: Array, block: Block, found: Assignment, *more: Array) -> None:
        costs = 0 if found.costs is None else found.costs
        columns = 1.0, block.weights, *(block.weights * values for values in (costs, *more))
        for total, values in zip(self._scalars, columns, strict=False):
            np.add.at(total, keys, np.asarray(values).view(fresh(total.dtype)))

    def aggregates(self) -> Iterator[Aggregates]:
        yield {"sizes": SumsByKey.nonzero_rows(self._scalars.T)}


@dataclass(frozen=True, eq=False)
class Cuts:
    """How rows are summed around their centres."""

    step: float = 0.0  # sums are in whole steps, a power of two; or with 0, in floats
    axes: Array | None = None  # (k, d) bytes; across these, each cluster is cut in two

    def origins(self, means: Array) -> Array:
        """The points near these means that sums are taken from."""
        return np.rint(means / self.step) * self.step if self.step else means


class Halves(Sizes):
    """For each half of each cluster: the sum of its rows about the centre, and more scalars.

    In whole steps the sums are small integers: quick to send, and the same in any order. Only
    halves that rows have met take a line of the table, and there are only so many lines.
    """

    def __init__(self, components: Components, cuts: Cuts) -> None:
        super().__init__(components)
        k, dimension = components.means.shape
        self._means, self._cuts = components.means, cuts
        self._table = np.zeros((min(2 * k, max(1, _MOST_VALUES // dimension)), dimension))
        self._slots, self._used = np.full(2 * k, -1), 0
        # Where the table is small, loading Numba would take longer than it saves.
        is_large = cuts.step and self._means.dtype == np.float32 and self._table.size > _TILE_VALUES
        self._kernel = tuned("sums") if is_large else None

    def add(self, block: Block, found: Assignment) -> Iterator[Aggregates]:
        along = self._along(block.rows, found.labels)
        keys = 2 * found.labels + (along > 0)
        self._count(keys, block, found, _losses(block.rows, found), along * along)
        holds_all = len(self._table) == len(self._slots)
        for span in spans(len(block), len(block) if holds_all else len(self._table)):
            if self._used + len(self._newcomers(keys[span])) > len(self._table):
                yield from self._drained()
            newcomers = self._newcomers(keys[span])
            self._slots[newcomers] = self._used + np.arange(len(newcomers))
            self._used += len(newcomers)
            self._add(block.take(span), found.labels[span], self._slots[keys[span]])

    def _newcomers(self, keys: Array) -> Array:
        return distinct(keys[self._slots[keys] < 0])

    def _along(self, rows: Array, labels: Array) -> Array:
        along, axes = np.zeros(len(rows), rows.dtype), self._cuts.axes
        if axes is not None and self._kernel:
            self._kernel.project(np.ascontiguousarray(rows), labels, self._means, axes, along)
        elif axes is not None:
            for span in spans(len(rows), _TILE_VALUES // rows.shape[1]):
                own = axes[labels[span]].astype(rows.dtype)
                products = np.einsum("nd,nd->n", rows[span] - self._means[labels[span]], own)
                along[span] = products / np.sqrt(np.maximum(squared_norms(own), 1))
        return along

    def _add(self, block: Block, labels: Array, slots: Array) -> None:
        step, ups = self._cuts.step, thresholds(block.ids, "steps")
        if self._kernel:
            rows, weights = map(np.ascontiguousarray, (block.rows, block.weights))
            given = rows, labels, self._means, weights, ups, 1 / step
            self._kernel.add_quantised(*given, slots, self._table)
            return
        for span in spans(len(block), _TILE_VALUES // self._table.shape[1]):
            rows, means = block.rows[span], self._means[labels[span]]
            if step:
                rows, means = np.floor(rows / step + ups[span, None]), np.rint(means / step)
            touched, local = np.unique(slots[span], return_inverse=True)
            self._table[touched] += membership(local, block.weights[span], len(touched)) @ (
                rows - means
            )

    def _drained(self) -> Iterator[Aggregates]:
        keys = np.flatnonzero(self._slots >= 0)
        for span in spans(len(keys), _TILE_VALUES // self._table.shape[1]):
            sums = self._table.take(self._slots[keys[span]], axis=0)
            parts = narrowed(keys[span], sums) if self._cuts.step else [SumsByKey(keys[span], sums)]
            yield from (Final(sums=part) for part in parts)
        self._table = np.zeros(self._table.shape)
        self._slots[keys], self._used = -1, 0

    def aggregates(self) -> Iterator[Aggregates]:
        yield from super().aggregates()
        yield from self._drained()


def _losses(rows: Array, found: Assignment) -> Array:
    """What each row would lose without its centre. If it met no other, that is much."""
    assert found.nearest is not None
    scores = found.nearest.scores
    if scores.shape[1] == 1:
        return np.zeros(len(rows))
    losses = scores[:, 1] - scores[:, 0]
    alone = np.flatnonzero(np.isinf(losses))
    losses[alone] = squared_norms(rows[alone]) + scores[alone, 0]
    return losses


class WeightedStatistics:
    """Sufficient statistics, of each row's shares in the components."""

    def __init__(self, components: Components) -> None:
        self._statistics = statistics_for(components)

    def add(self, block: Block, found: Assignment) -> Iterable[Aggregates]:
        responsibilities = found.as_responsibilities()
        weights = block.weights[responsibilities.rows] * responsibilities.values
        self._statistics.add(block.rows, responsibilities.members, weights, responsibilities.rows)
        return ()

    def aggregates(self) -> Iterator[Aggregates]:
        table = self._statistics.table
        for span in spans(len(table), 8 * _TILE_VALUES // table.shape[1]):
            filled = SumsByKey.nonzero_rows(table[span])
            yield Final(statistics=SumsByKey(span.start + filled.keys, filled.sums))
