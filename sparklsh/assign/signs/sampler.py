"""The `signs` sampler: a row meets the few components that one-bit hashes cannot rule out.

For a posterior, the search makes a shortlist of the nearest means, and the family scores those.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparklsh.arrays import Array, order_by
from sparklsh.assign.decide import decide_sparse
from sparklsh.assign.exact import confirm_births, is_far, reassign_exactly
from sparklsh.assign.queries import Assignment, Mode, Query, Sampler
from sparklsh.assign.signs import tails
from sparklsh.assign.signs.rivals import Rivals
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.hashing.content import salt, uniforms
from sparklsh.search.kernels import tuned
from sparklsh.search.lists import SignIndex, SignSearch
from sparklsh.search.nearest import Nearest, NearestSearch

REACH, SLACK, LENGTH, RELIEF, ASKING = range(5)  # the columns of rows' needs
_BLOCK_BYTES = 4 << 20  # so that many rows probe each cell together


@dataclass(frozen=True, eq=False)
class Signs(SignIndex):
    length: int = 1  # of a row's shortlist, for a posterior
    relief: float | None = None  # that its tail allows for; None if there is no tail
    target: float = 0.99  # the recall that `transform` must hold, on rows of any kind

    def sampler(self, components: Components, dtype: np.dtype) -> "SignSampler":
        return SignSampler.of(components, self, dtype, components.labelling_mode, self.target)

    def reordered(self, order: Array) -> Self:
        return replace(self, listings=self.listings[order])

    def grown(self, components: Components, listed: int) -> Self:
        added = self.cells.best_two(components.means[listed:])
        return replace(self, listings=np.concatenate([self.listings, added]))

    def needs_of(self, components: Components, block: Block, exact: Assignment) -> Array:
        """(n, 5) the reach, slack, length and relief at which each row would find its answer.

        Of a posterior, that is a draw; so the share of rows that find it is the share of the mass.
        Last comes the relief from which the row would ask for a tail.
        """
        rows = block.rows
        if exact.nearest is not None:
            centres = components.means[exact.labels]
            leads = exact.nearest.scores[:, 1] - exact.nearest.scores[:, 0]
            return np.column_stack([self.needs(rows, centres, leads), np.ones((len(rows), 3))])
        drawn = _drawn(exact, uniforms(block.ids, salt("needs")))
        search = NearestSearch(components.means, search_prices(components, "soft"))
        needs = self.needs(rows, components.means[drawn], np.full(len(rows), np.inf))
        leaders = search.ranked(rows, min(tails.LEADERS, components.k))
        joint = tails.scored(components, rows, leaders, search.prices)
        scores = search.scored(rows, drawn[:, None]).scores[:, 0], leaders.scores[:, -1]
        reliefs = (tails.reliefs(components, joint, each) for each in scores)
        return np.column_stack([needs, 1 + search.ranks_of(rows, drawn), *reliefs])

    def misses(self, needs: Array) -> Array:
        """(n,) which rows of these needs would not find their answers."""
        slack = np.inf if self.slack is None else self.slack
        relief = -np.inf if self.relief is None else self.relief
        unfound = (needs[:, REACH] > self.reach) | (needs[:, SLACK] > slack)
        return np.where(needs[:, LENGTH] > self.length, needs[:, RELIEF] > relief, unfound)


def _drawn(exact: Assignment, quantiles: Array) -> Array:
    responsibilities = exact.as_responsibilities()
    order = order_by(responsibilities.rows)
    # Each row's shares add up to one, so row i holds the stretch from i to i + 1.
    places = np.searchsorted(
        np.cumsum(responsibilities.values[order]), np.arange(len(quantiles)) + quantiles
    )
    return responsibilities.members[order].take(places, mode="clip")


def search_prices(components: Components, mode: Mode) -> Array | None:
    """With one variance, a light component is as unlikely as a farther one."""
    if mode == "nearest" or not components.shares_variance:
        return components.prices
    return 2 * components.covariances[0] * (components.log_peaks.max() - components.log_peaks)


@dataclass(frozen=True, eq=False)
class SignSampler(Sampler):
    components: Components
    signs: Signs
    search: SignSearch
    rivals: Rivals | None = None  # if a posterior must hold its recall on rows of any kind

    name = "signs"
    audited = True

    @classmethod
    def of(
        cls,
        components: Components,
        signs: Signs,
        dtype: np.dtype,
        mode: Mode,
        target: float | None = None,
    ) -> Self:
        """With no `target`, it suits only rows like those that the signs were planned on."""
        narrow = components.narrowed(dtype)
        prices = search_prices(narrow, mode)
        search = SignSearch(signs, narrow.means, prices, target)
        if target is None or mode == "nearest":
            return cls(narrow, signs, search)
        return cls(narrow, signs, search, Rivals.of(narrow, target))

    @property
    def block_bytes(self) -> int:
        return max(_BLOCK_BYTES, self.components.block_bytes)

    def assign(self, query: Query) -> Assignment:
        if query.mode == "nearest":
            nearest = self.search.find(query.rows, query.ranks, query.sure)
            found = Assignment.of(nearest, self.search.exact.prices)
            found.counts["probed"] = nearest.probed
        else:
            found = self._posterior(query)
            confirm_births(self.components, query, found)
        if self.signs.slack is not None and tuned("scan") is None:
            found.counts["untuned"] = len(query.rows)
        return found

    def _posterior(self, query: Query) -> Assignment:
        rows, length, exact = query.rows, self.signs.length, self.search.exact
        listed = self.search.find(rows, length, length)
        joint = tails.scored(self.components, rows, listed, exact.prices)
        places = np.flatnonzero(listed.labels >= 0)
        pairs = [(places // length, listed.labels.take(places), joint.take(places))]
        counts: dict[str, float] = {"probed": len(places)}
        relief, strangers = self.signs.relief, self._strangers(rows, listed, joint)
        if relief is not None or self.rivals is not None:
            tail = tails.Tail(self.components, rows, listed, joint, relief, self.rivals, strangers)
            pairs += tail.pairs(exact)
            counts = {"probed": len(places) + tail.met, "tailed": len(tail.asking)}
        picks, members, values = map(np.concatenate, zip(*pairs, strict=True))
        found = replace(decide_sparse(picks, members, values, query), counts=counts)
        reassign_exactly(self.components, query, found, strangers)
        return found

    def _strangers(self, rows: Array, listed: Nearest, joint: Array) -> Array:
        """Return the positions of the rows whose component cannot be told from distances.

        Those are far from their best component, or resemble none of the means.
        """
        if self.rivals is None:
            return np.empty(0, np.intp)
        best = np.arange(len(rows)), joint.argmax(axis=1)
        is_strange = is_far(self.components, listed.labels[best], joint[best])
        return np.flatnonzero(is_strange | self.search.probes_most_cells(rows, listed.scores[:, 0]))

    def ranked(self, rows: Array, count: int) -> Nearest:
        found = self.search.find(rows, count, count)
        if len(short := np.flatnonzero(found.labels[:, -1] < 0)):
            exact = super().ranked(rows[short], count)
            found.labels[short], found.scores[short] = exact.labels, exact.scores
        return found

    def lessons(self, block: Block, exact: Assignment) -> SumsByKey:
        needs = self.signs.needs_of(self.components, block, exact)
        return SumsByKey(block.ids, np.ones((len(block), 1)), needs)
