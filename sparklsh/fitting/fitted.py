"""A fitted model, and the assignment that the final pass and `transform` both use."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.components import Components
from sparklsh.fitting.frame import FLOAT32_REACH, Frame
from sparklsh.hashing.families import PointHash
from sparklsh.samplers.base import Assignment, Mode, Query
from sparklsh.samplers.buckets import BucketSampler, Shortlists
from sparklsh.samplers.exact import ExactSampler
from sparklsh.samplers.screen import Screen


@dataclass(frozen=True, eq=False)
class Index:
    hash: PointHash
    shortlists: Shortlists
    screen: Screen | None


@dataclass(frozen=True, eq=False)
class Fitted:
    components: Components  # in the data's units
    frame: Frame
    index: Index | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Fitted, (self.components, self.frame, self.index)

    @cached_property
    def working(self) -> Components:
        return self.frame.enter_components(self.components)

    def assign(self, rows: Array, mode: Mode) -> tuple[Assignment, Array]:
        """Also each row's k-means cost (in `nearest` mode) or its log density, in data units."""
        with np.errstate(over="ignore"):
            entered = self.frame.enter(rows)
        if np.abs(entered).max() > FLOAT32_REACH:
            entered = self.frame.enter(rows, np.dtype(np.float64))
        if self.index is None:
            found = ExactSampler(self.working).assign(Query(entered, mode))
        else:
            sampler = BucketSampler(self.working, self.index.shortlists, self.index.screen)
            found = sampler.assign_unsorted(entered, self.index.hash(entered), mode)
        if found.log_density is not None:
            return found, found.log_density - self.frame.log_volume
        gaps = entered - self.working.means.take(found.labels, axis=0)
        return found, squared_norms(gaps) * self.frame.cost_unit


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
