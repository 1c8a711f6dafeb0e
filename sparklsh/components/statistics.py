"""Additive sufficient statistics, and the components that they imply."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, distinct, membership, order_by, per_item, spans
from sparklsh.components.base import Components
from sparklsh.kernels import tuned

_CHUNK_VALUES = 1 << 17  # stay in cache
_MOST_SUMS = 1 << 25  # values that a task holds, which is 256 MiB


@dataclass(frozen=True, eq=False)
class Moments:
    """Each component's weight of rows, their mean, and their spread before any constraint."""

    family: type[Components]
    counts: Array
    means: Array  # an empty component keeps its mean
    spreads: Array

    @classmethod
    def of_sums(
        cls,
        family: type[Components],
        reference: Array,
        counts: Array,
        costs: Array,
        touched: Array,
        sums: Array,
        unit: float,
    ) -> "Moments":
        """For one variance each: from squared distances to the `reference`, and sums of rows."""
        means = reference.copy()
        spreads = costs / np.where(counts > 0, counts, 1) / reference.shape[1]
        for span in spans(len(touched), _CHUNK_VALUES // reference.shape[1]):
            which = touched[span]
            means[which] = found = sums[span] * (unit / counts[which])[:, None]
            spreads[which] -= family.outer(found - reference[which])
        return cls(family, counts, means, np.maximum(spreads, 0))

    def blended(self, earlier: Components, weight: float) -> "Moments":
        """With the earlier components counted as this much more weight. Reuses `means`."""
        counts = self.counts + weight * earlier.weights
        own = self.counts / np.where(counts > 0, counts, 1)
        spreads = earlier.spreads + per_item(own, self.spreads) * (self.spreads - earlier.spreads)
        for span in spans(len(counts), _CHUNK_VALUES // max(earlier.dimension, spreads[0].size)):
            gaps = self.means[span] - earlier.means[span]
            between = own[span] * (1 - own[span])
            spreads[span] += per_item(between, spreads) * self.family.outer(gaps)
            gaps *= own[span, None]
            np.add(earlier.means[span], gaps, out=self.means[span])
        return Moments(self.family, counts, self.means, spreads)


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

    def __init__(
        self, family: type[Components], reference: Array, table: Array | None = None
    ) -> None:
        self.family, self.reference = family, reference
        k, dimension = reference.shape
        width = family.bytes_each(dimension) // 8
        self.table = np.zeros((k, width)) if table is None else table

    @property
    def counts(self) -> Array:
        return self.table[:, 0]

    def add(self, rows: Array, members: Array, weights: Array, picks: Array | None = None) -> None:
        """Credit each row, or `rows[picks]`, to its entry in `members`."""
        dimension = rows.shape[1]
        step = _CHUNK_VALUES // dimension
        if self.family.spread_rank == 2:
            # In order, each chunk touches few of the table's long rows.
            order, step = order_by(members), max(step, 4 * dimension)
            members, weights, picks = (
                members[order],
                weights[order],
                order if picks is None else picks[order],
            )
        for span in spans(len(members), step):
            labels = members[span]
            present = np.bincount(labels) > 0
            touched, local = np.flatnonzero(present), (np.cumsum(present) - 1)[labels]
            residuals = self.reference.take(labels, axis=0)
            chosen = rows[span] if picks is None else rows.take(picks[span], axis=0)
            np.subtract(chosen, residuals, out=residuals)
            groups = membership(local, weights[span], len(touched))
            scatter = self.family.scatter(residuals, groups).reshape(len(touched), -1)
            self.table[touched, 0] += np.bincount(local, weights[span])
            self.table[touched, 1 : 1 + dimension] += groups @ residuals
            self.table[touched, 1 + dimension :] += scatter

    def moments(self) -> Moments:
        k, dimension = self.reference.shape
        counts = np.where(self.counts > 0, self.counts, 1)
        shifts = self.table[:, 1 : 1 + dimension] / counts[:, None]
        scatter = self.table[:, 1 + dimension :].reshape(k, *self.family.spread_shape(dimension))
        spreads = scatter / per_item(counts, scatter) - self.family.outer(shifts)
        return Moments(self.family, self.counts, self.reference + shifts, spreads)


def from_labels(
    family: type[Components], rows: Array, weights: Array, labels: Array, means: Array, floor: float
) -> Components:
    """Starting components at `means`, shaped by the rows labelled with each."""
    statistics = Statistics(family, means)
    statistics.add(rows, labels, weights)
    counts = np.maximum(statistics.counts / weights.mean(), 0.5)
    return family.shrunk(counts, means, statistics.moments().spreads, floor, means.shape[1] + 2)
