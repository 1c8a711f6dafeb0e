"""The `signs` sampler: k-means by counting collisions of one-bit hashes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.samplers.base import Assignment, Query, Sampler
from sparklsh.samplers.decide import decide_sparse
from sparklsh.samplers.exact import confirm_births
from sparklsh.search.signs import SignIndex, SignSearch, tuned_kernel

_POSTERIOR_RANKS = 8
_BLOCK_BYTES = 8 << 20  # so that many rows probe each cell together


class Signs(SignIndex):
    def sampler(self, components: Components, dtype: np.dtype) -> "SignSampler":
        return SignSampler.of(components, self, dtype)

    def reordered(self, order: Array) -> Self:
        return replace(self, listings=self.listings[order], codes=self.codes[order])


@dataclass(frozen=True, eq=False)
class SignSampler(Sampler):
    components: Components
    index: SignIndex

    name: ClassVar[str] = "signs"
    audited: ClassVar[bool] = True

    @classmethod
    def of(cls, components: Components, index: SignIndex, dtype: np.dtype) -> "SignSampler":
        """With means in the rows' type, which halves the broadcast."""
        return cls(replace(components, means=components.means.astype(dtype, copy=False)), index)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.components, self.index)

    @property
    def block_bytes(self) -> int:
        return _BLOCK_BYTES

    @cached_property
    def _by_distance(self) -> SignSearch:
        return SignSearch(self.index, self.components.means, self.components.prices)

    @cached_property
    def _by_density(self) -> SignSearch:
        """With one variance, a light component is as unlikely as a farther one."""
        peaks = self.components.log_peaks
        prices = 2 * self.components.spreads[0] * (peaks.max() - peaks)
        return SignSearch(self.index, self.components.means, prices)

    def assign(self, query: Query) -> Assignment:
        if query.mode == "nearest":
            nearest = self._by_distance.find(query.rows, query.ranks)
            found = Assignment.of(nearest, self._by_distance.prices)
        else:
            nearest = self._by_density.find(query.rows, _POSTERIOR_RANKS)
            rows, ranks = np.nonzero(nearest.labels >= 0)
            drops = nearest.scores[rows, ranks] / (2 * self.components.spreads[0])
            log_joint = self.components.log_peaks.max() - drops.astype(np.float64)
            found = decide_sparse(rows, nearest.labels[rows, ranks], log_joint, query)
            confirm_births(self.components, query, found)
        found.counts["probed"] = nearest.probed
        if tuned_kernel() is None:
            found.counts["untuned"] = len(query.rows)
        return found
