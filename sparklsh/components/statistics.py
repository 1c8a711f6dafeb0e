"""Additive sufficient statistics, and the components that they imply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, distinct, membership, order_by, per_item, spans, squared_norms
from sparklsh.components.base import Components, Summable
from sparklsh.kernels import tuned

_CHUNK_VALUES = 1 << 17  # stay in cache
_MOST_SUMS = 1 << 25  # values that a task holds, which is 256 MiB


@dataclass(frozen=True, eq=False)
class Moments:
    """Each component's weight of rows, their mean, and their spread before any constraint."""

    reference: Components  # those that the rows met
    counts: Array
    means: Array  # an empty component keeps its mean
    spreads: Array

    @classmethod
    def of_sums(
        cls,
        reference: Components,
        counts: Array,
        costs: Array,
        touched: Array,
        sums: Array,
        unit: float,
    ) -> "Moments":
        """For one variance each: from squared distances to the `reference`, and sums of rows."""
        means, dimension = reference.means.copy(), reference.dimension
        spreads = costs / np.where(counts > 0, counts, 1) / dimension
        for span in spans(len(touched), _CHUNK_VALUES // dimension):
            which = touched[span]
            means[which] = found = sums[span] * (unit / counts[which])[:, None]
            spreads[which] -= squared_norms(found - reference.means[which]) / dimension
        return cls(reference, counts, means, np.maximum(spreads, 0))

    @property
    def family(self) -> type[Summable]:
        assert isinstance(self.reference, Summable)
        return type(self.reference)

    def blurred(self, blur: Array) -> "Moments":
        """With (d,) more variance by column."""
        return replace(self, spreads=self.family.blurred(self.spreads, blur))

    def estimated(self, rows: Array, floor: float, shape_rows: Array | float) -> Components:
        """Components of so many rows each. The typical shape counts as `shape_rows` more."""
        if not np.any(shape_rows):
            return self.family.constrained(rows, self.means, self.spreads, floor)
        return self.family.shrunk(rows, self.means, self.spreads, floor, shape_rows)

    def blended(self, weight: float) -> "Moments":
        """With the reference counted as this much more weight. Reuses `means`."""
        earlier = self.reference
        counts = self.counts + weight * earlier.weights
        own = self.counts / np.where(counts > 0, counts, 1)
        spreads = earlier.spreads + per_item(own, self.spreads) * (self.spreads - earlier.spreads)
        for span in spans(len(counts), _CHUNK_VALUES // max(earlier.dimension, spreads[0].size)):
            gaps = self.means[span] - earlier.means[span]
            between = own[span] * (1 - own[span])
            spreads[span] += per_item(between, spreads) * self.family.outer(gaps)
            gaps *= own[span, None]
            np.add(earlier.means[span], gaps, out=self.means[span])
        return Moments(earlier, counts, self.means, spreads)


def label_sums(labels: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """The labels that occur, and for each the weighted sum of its (n, m) values."""
    present = np.bincount(labels) > 0
    local = (np.cumsum(present) - 1)[labels]
    return np.flatnonzero(present), membership(local, weights, int(present.sum())) @ values


class RowSums:
    """The weighted sum of each centre's rows, in float64: all that Lloyd's update needs.

    Only centres that rows have met take a slot, and there are only so many slots.
    """

    def __init__(self, k: int, dimension: int) -> None:
        self._table = np.zeros((min(k, max(1, _MOST_SUMS // dimension)), dimension))
        self._slots = np.full(k, -1)
        self._used = 0

    @property
    def capacity(self) -> int:
        """So many rows always fit once it is drained."""
        return len(self._table) if len(self._table) < len(self._slots) else 1 << 62

    def has_room(self, labels: Array) -> bool:
        return self._used + len(self._newcomers(labels)) <= len(self._table)

    def _newcomers(self, labels: Array) -> Array:
        return distinct(labels[self._slots[labels] < 0])

    def add(self, rows: Array, labels: Array, weights: Array) -> None:
        newcomers = self._newcomers(labels)
        self._slots[newcomers] = self._used + np.arange(len(newcomers))
        self._used += len(newcomers)
        slots = self._slots[labels]
        # Where the table is small, loading Numba would take longer than it saves.
        large = rows.dtype == np.float32 and self._table.size > _CHUNK_VALUES
        if large and (kernel := tuned("sums")):
            kernel.add_rows(self._table, slots, *map(np.ascontiguousarray, (rows, weights)))
            return
        for span in spans(len(rows), _CHUNK_VALUES // rows.shape[1]):
            touched, sums = label_sums(slots[span], rows[span], weights[span])
            self._table[touched] += sums

    def drain(self, values: int) -> Iterator[tuple[Array, Array]]:
        """Centres in ascending order and their sums, about so many values at a time."""
        keys = np.flatnonzero(self._slots >= 0)
        for span in spans(len(keys), values // self._table.shape[1]):
            yield keys[span], self._table.take(self._slots[keys[span]], axis=0)
        self._table[: self._used] = 0
        self._slots[keys] = -1
        self._used = 0


class Statistics:
    """Weight, sum and scatter of each component's rows, in float64.

    They are taken about the component's current mean, so that little cancels in the update.
    """

    def __init__(self, reference: Components, table: Array | None = None) -> None:
        self.reference = reference
        self.table = np.zeros((reference.k, reference.bytes_each // 8)) if table is None else table

    @property
    def counts(self) -> Array:
        return self.table[:, 0]

    def add(self, rows: Array, members: Array, weights: Array, picks: Array) -> None:
        """Credit each of `rows[picks]` to its entry in `members`."""
        reference, dimension = self.reference, self.reference.dimension
        assert isinstance(reference, Summable)
        narrow = rows.dtype == reference.means.dtype == np.float32
        if narrow and reference.spread_rank < 2 and (kernel := tuned("sums")):
            given = np.ascontiguousarray(rows), members.astype(np.intp), picks, reference.means
            kernel.add_squares(*given, weights, self.table)
            return
        step = _CHUNK_VALUES // dimension
        if reference.spread_rank == 2:
            # In order, each chunk touches few of the table's long rows.
            order = order_by(members)
            members, weights, picks = members[order], weights[order], picks[order]
            step = max(step, 4 * dimension)
        for span in spans(len(members), step):
            labels = members[span]
            present = np.bincount(labels) > 0
            touched, local = np.flatnonzero(present), (np.cumsum(present) - 1)[labels]
            residuals = reference.means.take(labels, axis=0).astype(np.float64, copy=False)
            np.subtract(rows.take(picks[span], axis=0), residuals, out=residuals)
            groups = membership(local, weights[span], len(touched))
            scatter = reference.scatter(residuals, groups).reshape(len(touched), -1)
            self.table[touched, 0] += np.bincount(local, weights[span])
            self.table[touched, 1 : 1 + dimension] += groups @ residuals
            self.table[touched, 1 + dimension :] += scatter

    def moments(self) -> Moments:
        reference, dimension = self.reference, self.reference.dimension
        assert isinstance(reference, Summable)
        counts = np.where(self.counts > 0, self.counts, 1)
        shifts = self.table[:, 1 : 1 + dimension] / counts[:, None]
        spreads = (self.table[:, 1 + dimension :] / counts[:, None]).reshape(
            reference.spreads.shape
        )
        for span in spans(reference.k, _CHUNK_VALUES // spreads[0].size):
            spreads[span] -= reference.outer(shifts[span])
        return Moments(reference, self.counts, reference.means + shifts, spreads)


def from_labels(
    family: type[Summable], rows: Array, weights: Array, labels: Array, means: Array, floor: float
) -> Summable:
    """Starting components at `means`, shaped by the rows labelled with each."""
    k, dimension = means.shape
    unshaped = np.broadcast_to(0.0, (k, *family.spread_shape(dimension)))
    statistics = Statistics(family(np.full(k, 1 / k), means, unshaped))
    statistics.add(rows, labels, weights, np.arange(len(rows)))
    counts = np.maximum(statistics.counts / weights.mean(), 0.5)
    return family.shrunk(counts, means, statistics.moments().spreads, floor, dimension + 2)
