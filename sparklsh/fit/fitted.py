"""A fit returns these: the model, which labels rows for `transform`, and the facts about it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Index, Mode, Query, Sampler, concatenate
from sparklsh.assign.signs.sampler import TunedSignIndex
from sparklsh.model.families import Components
from sparklsh.model.space import FLOAT32_REACH, Space

_TILE_SCORES = 1 << 22  # log densities that are held at once
_LARGEST_VALUE = 1e100  # in the working space; its square over any variance still fits in float64
_DIRECTION_ONLY = 1e20  # times the largest mean; from there on, a row's length changes no label


@dataclass(frozen=True, eq=False)
class Fitted:
    """Holds a fitted model. Without an index, each row meets every component."""

    components: Components  # in the data's units
    space: Space
    index: Index | None = None

    @cached_property
    def labeller(self) -> "Labeller":
        return self.new_labeller()

    def new_labeller(self) -> "Labeller":
        """Build one that the model does not keep, as for a broadcast."""
        space, index = self.space, self.index
        if index is None:
            return Labeller(space, ExactSampler(space.transform_components(self.components)))
        # The other samplers settle near ties with the means in float64.
        dtype = space.dtype if isinstance(index, TunedSignIndex) else np.float64
        working = space.transform_components(self.components, dtype)
        return Labeller(space, index.sampler(working, space.dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, (self.components, self.space, self.index)

    def assign(self, rows: Array, mode: Mode) -> tuple[Assignment, Array]:
        return self.labeller.assign(rows, mode)


@dataclass(frozen=True, eq=False)
class Labeller:
    """Labels rows that are in the data's units. Executors need only this much of a model."""

    space: Space
    sampler: Sampler

    def assign(self, rows: Array, mode: Mode) -> tuple[Assignment, Array]:
        """Assign (n, d) rows, and return their (n,) k-means costs or log densities too."""
        groups, shrinks = self._transformed(rows)
        found = concatenate([group.sampler.assign(Query(group.rows, mode)) for group in groups])
        if len(groups) > 1:
            found = found.unsorted(np.concatenate([group.places for group in groups]))
        with np.errstate(over="ignore"):
            if found.log_density is not None:
                return found, found.log_density * shrinks * shrinks - self.space.log_volume
            assert found.costs is not None
            return found, found.costs * np.float64(self.space.cost_unit) * shrinks * shrinks

    def ranked(self, rows: Array, count: int) -> tuple[Array, Array]:
        """Return the (n, count) clusters that each row prefers, in order, and its distances."""
        components = self.sampler.components
        groups, shrinks = self._transformed(rows)
        labels = np.empty((len(rows), min(count, components.k)), np.intp)
        if not components.shares_variance:
            for group in groups:
                labels[group.places] = _likeliest(components, group.rows, labels.shape[1])
            return labels, np.sqrt(np.column_stack([self.gaps(rows, each) for each in labels.T]))
        scores = np.empty(labels.shape)
        for group in groups:
            found = group.sampler.ranked(group.rows, labels.shape[1])
            labels[group.places], scores[group.places] = found.labels, found.scores
        costs = np.maximum(scores - components.search.prices[labels], 0)
        costs *= self.space.cost_unit
        return labels, costs if self.space.cosine else np.sqrt(costs) * shrinks[:, None]

    def _transformed(self, rows: Array) -> tuple[list["_Group"], Array]:
        """Part the rows into ordinary and huge ones, so that neither changes the others' answers.

        Also returns the (n,) factors by which rows were shrunk, or their squares would overflow.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            transformed = self.space.transform(rows)
            is_ordinary = squared_norms(transformed) <= FLOAT32_REACH**2
        shrinks = np.ones(len(rows))
        if is_ordinary.all():
            return [_Group(np.arange(len(rows)), transformed, self.sampler)], shrinks
        ordinary, huge = np.flatnonzero(is_ordinary), np.flatnonzero(~is_ordinary)
        components = self.sampler.components
        wide = self.space.transform(rows[huge], np.dtype(np.float64))
        limit = max(_LARGEST_VALUE, _DIRECTION_ONLY * float(np.abs(components.means).max()))
        shrinks[huge] = np.maximum(np.abs(wide).max(axis=1) / limit, 1)
        groups = [
            _Group(ordinary, transformed[ordinary], self.sampler),
            _Group(huge, wide / shrinks[huge, None], ExactSampler(components)),
        ]
        return [group for group in groups if len(group.places)], shrinks

    def gaps(self, rows: Array, labels: Array) -> Array:
        """Return each row's (n,) squared distance to the mean of its component."""
        means = self.space.inverse_transform(self.sampler.components.means[labels])
        return squared_norms(rows - means)


class _Group(NamedTuple):
    """Pairs some rows of a batch with the sampler that suits them."""

    places: Array  # (m,) in the batch
    rows: Array  # (m, d) in the working space
    sampler: Sampler


def _likeliest(components: Components, rows: Array, count: int) -> Array:
    tiles = spans(len(rows), _TILE_SCORES // components.k)
    orders = (np.argsort(-components.log_joint(rows[span]).T, kind="stable") for span in tiles)
    return np.concatenate([order[:, :count].copy() for order in orders])


@dataclass(frozen=True, eq=False)
class Changes:
    """Records what an update did. The arrays cover the old clusters; any after those are new."""

    is_quiet: Array  # (old k,) whether the cluster got too few new rows to move
    moved: Array  # (old k,) each centre's distance from where it was
    weight_seen: float  # the total weight of the rows of the fit and of all its updates
    rows_stray: int = 0  # new rows that lay far outside every cluster, and so moved no centre

    def listed(self, sizes: list[int]) -> list[dict[str, Any]]:
        """Return `summary.changes`, given how many of the new rows each cluster got."""
        added = len(sizes) - len(self.moved)
        statuses = np.where(self.is_quiet, "quiet", "going on").tolist() + ["new"] * added
        each = zip(statuses, self.moved.tolist() + [0.0] * added, sizes, strict=True)
        return [
            {"cluster": cluster, "status": status, "moved": moved, "rows": rows}
            for cluster, (status, moved, rows) in enumerate(each)
        ]


@dataclass(frozen=True)
class Totals:
    """Sums up a fit. The objective and the sizes cover all rows, under the returned model."""

    objective: float  # k-means cost, or log-likelihood
    sizes: list[int]
    history: list[dict[str, float]]
    recall: float
    rows: int
    rows_skipped: int
    distinct_rows: int
    weight: float
    seconds: dict[str, float]
    converged: bool
    sampler: str
    inference: dict[str, Any] | None = None  # how k was chosen, and the other levels
    changes: Changes | None = None  # if the model is an update of another
    # Whether the objective, the sizes and the recall are only those of the fit's last pass. They
    # stay so until `counting` has labelled the fit's rows with the returned model.
    is_estimate: bool = False
