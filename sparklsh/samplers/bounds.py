"""The `bounds` sampler: rejection from projections that can never overstate a distance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sparklsh.arrays import with_ones
from sparklsh.components import Components
from sparklsh.hashing.content import uniforms
from sparklsh.samplers.base import Assignment, Query, concatenate
from sparklsh.samplers.buckets import Shortlists, search_spans, with_usage
from sparklsh.samplers.decide import decide_sparse
from sparklsh.samplers.pairs import PairSearch, pair_log_joint
from sparklsh.samplers.screen import Screen

# Without sampling, what is this many nats below a row's best is dropped.
_POSTERIOR_MARGIN = 12.0


@dataclass(frozen=True, eq=False)
class BoundsSampler:
    """Bounds that would mostly be proposed and rejected are replaced by exact values at once.

    All the others lie below a common bar, from which they are proposed.
    """

    components: Components
    screen: Screen
    shortlists: Shortlists | None = None  # where to look first; they never change the law

    def assign(self, query: Query) -> Assignment:
        return concatenate(
            [self._assign(query.take(s)) for s in search_spans(query, self.components)]
        )

    def _assign(self, query: Query) -> Assignment:
        k = self.components.k
        # At this margin, all that is below the bar is proposed at most a fifth of the time.
        margin = np.log(4 * k) if query.mode == "sample" else _POSTERIOR_MARGIN
        search = PairSearch(self.components, self.screen, query.rows, margin)
        if self.shortlists is None or query.keys is None:
            search.run([(slice(0, len(query.rows)), np.arange(k))])
        else:
            search.run(self.shortlists.groups(query.keys))
        found = decide_sparse(*search.pairs(), query)
        if query.mode == "sample":
            self._propose_the_rest(query, search, found)
        return found if query.keys is None else with_usage(found, query.keys)

    def _propose_the_rest(self, query: Query, search: PairSearch, found: Assignment) -> None:
        """A proposal among the exact values is always accepted, and `found` already holds one."""
        assert query.draws is not None
        assert found.log_density is not None
        k, bars = self.components.k, search.best - search.margin
        known = (
            found.log_density
            if query.log_new is None
            else np.logaddexp(found.log_density, query.log_new)
        )
        chances, waiting, stream = expit(bars + np.log(k) - known), np.arange(len(bars)), 2
        while len(waiting := waiting[uniforms(query.draws[waiting], stream) < chances[waiting]]):
            members = (uniforms(query.draws[waiting], stream + 1) * k).astype(np.intp)
            needed = np.log(uniforms(query.draws[waiting], stream + 2)) + bars[waiting]
            open_pairs = np.flatnonzero(
                ~search.scored[members, waiting] & (self.components.log_peaks[members] > needed)
            )
            rows = with_ones(query.rows[waiting[open_pairs]])
            exact = pair_log_joint(self.components, rows, members[open_pairs], np.arange(len(rows)))
            accepted = open_pairs[exact > needed[open_pairs]]
            found.labels[waiting[accepted]] = members[accepted]
            waiting, stream = np.delete(waiting, accepted), stream + 3
