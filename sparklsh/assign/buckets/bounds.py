"""The `bounds` sampler: rejection from projections that can never overstate a distance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sparklsh.arrays import Array, with_ones
from sparklsh.assign.buckets.pairs import searches
from sparklsh.assign.buckets.sampler import Shortlists, with_usage
from sparklsh.assign.buckets.screen import Screen
from sparklsh.assign.decide import decide_sparse, negligible_nats
from sparklsh.assign.queries import Assignment, Query, Sampler, concatenate
from sparklsh.model.families import Components
from sparklsh.search.hashing.content import uniforms

PROJECTED_SHARE = 1 / 13  # of the dimensions; fewer would let too many pairs through


@dataclass(frozen=True, eq=False)
class BoundsSampler(Sampler):
    """Bounds that would mostly be proposed and rejected are replaced by exact values at once.

    All the others lie below a common bar, from which they are proposed.
    """

    components: Components
    screen: Screen
    shortlists: Shortlists | None = None  # where to look first; they never change the law

    name = "bounds"

    def assign(self, query: Query) -> Assignment:
        k, drawing, parts = self.components.k, query.mode == "sample", []
        # At this margin, all that is below the bar is proposed at most a fifth of the time.
        margin = float(np.log(4 * k)) if drawing else negligible_nats(query.rows.dtype)
        lists = [(0, slice(0, len(query.rows)), np.arange(k))]
        if self.shortlists is not None and query.keys is not None:
            lists = self.shortlists.groups(query.keys)
        for span, search in searches(self.components, self.screen, query.rows, lists, margin):
            search.sweep()
            parts.append(decide_sparse(*search.pairs(margin), query.take(span)))
            if drawing:
                self._propose_the_rest(query.take(span), search.best - margin, parts[-1])
        found = concatenate(parts)
        return found if query.keys is None else with_usage(found, query.keys)

    def _propose_the_rest(self, query: Query, bars: Array, found: Assignment) -> None:
        """A proposal above the bar is always accepted, and `found` already holds one."""
        assert query.draws is not None
        assert found.log_density is not None
        k = self.components.k
        known = (
            found.log_density
            if query.log_new is None
            else np.logaddexp(found.log_density, query.log_new)
        )
        chances, waiting, stream = expit(bars + np.log(k) - known), np.arange(len(bars)), 2
        while len(waiting := waiting[uniforms(query.draws[waiting], stream) < chances[waiting]]):
            members = (uniforms(query.draws[waiting], stream + 1) * k).astype(np.intp)
            needed = np.log(uniforms(query.draws[waiting], stream + 2)) + bars[waiting]
            open_pairs = np.flatnonzero(self.components.log_peaks[members] > needed)
            rows = with_ones(query.rows[waiting[open_pairs]])
            exact = self.components.pair_log_joint(rows, members[open_pairs], np.arange(len(rows)))
            below = exact < bars[waiting[open_pairs]]
            accepted = open_pairs[below & (exact > needed[open_pairs])]
            found.labels[waiting[accepted]] = members[accepted]
            waiting, stream = np.delete(waiting, accepted), stream + 3
