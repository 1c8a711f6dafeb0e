"""The `signs` sampler: a row meets the few centres that one-bit hashes cannot rule out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.kernels import tuned
from sparklsh.passes.decide import decide_sparse
from sparklsh.passes.exact import confirm_births
from sparklsh.passes.queries import Assignment, Mode, Query, Sampler
from sparklsh.passes.task import AUDITED_RANKS
from sparklsh.passes.unseen import as_if_unseen
from sparklsh.rows.blocks import Block
from sparklsh.rows.tallies import Tally
from sparklsh.search.lists import SignIndex, SignSearch

_POSTERIOR_RANKS = 8
_BLOCK_BYTES = 4 << 20  # so that many rows probe each cell together


class Signs(SignIndex):
    def sampler(self, components: Components, dtype: np.dtype) -> "SignSampler":
        return SignSampler.of(components, self, dtype, components.labelling_mode)

    def reordered(self, order: Array) -> Self:
        return replace(self, listings=self.listings[order])


def search_prices(components: Components, mode: Mode) -> Array | None:
    """With one variance, a light component is as unlikely as a farther one."""
    if mode == "nearest":
        return components.prices
    return 2 * components.spreads[0] * (components.log_peaks.max() - components.log_peaks)


@dataclass(frozen=True, eq=False)
class SignSampler(Sampler):
    components: Components
    search: SignSearch

    name = "signs"
    audited = True

    @classmethod
    def of(cls, components: Components, index: SignIndex, dtype: np.dtype, mode: Mode) -> Self:
        """With means in the rows' type, which halves the broadcast."""
        means = components.means.astype(dtype, copy=False)
        search = SignSearch(index, means, search_prices(components, mode))
        return cls(replace(components, means=means), search)

    @property
    def block_bytes(self) -> int:
        return _BLOCK_BYTES

    def assign(self, query: Query) -> Assignment:
        if query.mode == "nearest":
            nearest = self.search.find(query.rows, query.ranks, query.sure)
            found = Assignment.of(nearest, self.search.exact.prices)
        else:
            nearest = self.search.find(query.rows, _POSTERIOR_RANKS, _POSTERIOR_RANKS)
            rows, ranks = np.nonzero(nearest.labels >= 0)
            drops = nearest.scores[rows, ranks] / (2 * self.components.spreads[0])
            log_joint = self.components.log_peaks.max() - drops.astype(np.float64)
            found = decide_sparse(rows, nearest.labels[rows, ranks], log_joint, query)
            confirm_births(self.components, query, found)
        found.counts["probed"] = nearest.probed
        if self.search.index.slack is not None and tuned("scan") is None:
            found.counts["untuned"] = len(query.rows)
        return found

    def lessons(self, block: Block, exact: Assignment, fitted_rows: float) -> Tally:
        """By row, as its payload: the reach and the slack that it needs."""
        nearest = exact.nearest or self.search.exact.ranked(block.rows, AUDITED_RANKS)
        _, centres, leads = as_if_unseen(self.components, block.rows, nearest, fitted_rows)
        needs = self.search.index.needs(block.rows, centres, leads)
        return Tally(block.ids, np.ones((len(block), 1)), needs)
