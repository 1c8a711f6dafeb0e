"""A fitted model, the facts about its fit, and the assignment that `transform` uses."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparklsh import progress
from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Index, Mode, Query, Sampler
from sparklsh.components import Components
from sparklsh.problem.coordinates import FLOAT32_REACH, Coordinates


@dataclass(frozen=True, eq=False)
class Fitted:
    components: Components  # in the data's units
    coordinates: Coordinates
    index: Index | None = None

    @cached_property
    def labeller(self) -> "Labeller":
        return self.new_labeller()

    def new_labeller(self) -> "Labeller":
        working = self.coordinates.enter_components(self.components)
        if self.index is None:
            return Labeller(self.coordinates, ExactSampler(working))
        return Labeller(self.coordinates, self.index.sampler(working, self.coordinates.dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, (self.components, self.coordinates, self.index)

    def assign(self, rows: Array, mode: Mode) -> tuple[Assignment, Array]:
        return self.labeller.assign(rows, mode)


@dataclass(frozen=True, eq=False)
class Labeller:
    """As much of a model as executors need."""

    coordinates: Coordinates
    sampler: Sampler

    def assign(self, rows: Array, mode: Mode) -> tuple[Assignment, Array]:
        """Also each row's k-means cost (in `nearest` mode) or its log density, in data units."""
        with np.errstate(over="ignore"):
            entered = self.coordinates.enter(rows)
        if max(entered.max(), -entered.min()) > FLOAT32_REACH:
            entered = self.coordinates.enter(rows, np.dtype(np.float64))
        found = self.sampler.assign(Query(entered, mode))
        if found.log_density is not None:
            return found, found.log_density - self.coordinates.log_volume
        assert found.costs is not None
        return found, found.costs * np.float64(self.coordinates.cost_unit)

    def gaps(self, rows: Array, labels: Array) -> Array:
        """Each row's squared distance to the mean of its component, in the data's units."""
        return squared_norms(rows - self.coordinates.leave(self.sampler.components.means[labels]))


@dataclass(frozen=True)
class Totals:
    """Facts about a fit, over all rows and for the returned model."""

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


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, passes: int | None = None, done: int = 0) -> Iterator[None]:
        began = time.perf_counter()
        progress.stage(name, passes, done)
        yield
        self.seconds[name] = time.perf_counter() - began
