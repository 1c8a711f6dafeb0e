"""The `bounds` sampler draws exactly, by rejection from upper bounds on the densities."""

from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.special import expit

from sparklsh.arrays import Array, with_ones
from sparklsh.assign.buckets.best_first import searches
from sparklsh.assign.buckets.sampler import Shortlists, with_usage
from sparklsh.assign.buckets.screen import Screen
from sparklsh.assign.decide import decide_sparse, negligible_nats
from sparklsh.assign.queries import Assignment, Query, Sampler, concatenate
from sparklsh.model.families import Components
from sparklsh.search.hashing.content import uniforms

PROJECTED_SHARE = 1 / 13  # with a smaller share of the dimensions, too many pairs would pass


@dataclass(frozen=True, eq=False)
class BoundsSampler(Sampler):
    """Scores exactly each component whose bound is above a bar, some way below the row's best.

    All the others lie below that bar, so it serves as their envelope for rejection sampling.
    """

    components: Components
    screen: Screen
    shortlists: Shortlists | None = None  # where to look first; they never change the law

    name = "bounds"

    def assign(self, query: Query) -> Assignment:
        k = self.components.k
        drawing = query.mode == "sample"
        # At this margin, all that is below the bar is proposed at most a fifth of the time.
        margin = float(np.log(4 * k)) if drawing else negligible_nats(query.rows.dtype)
        lists = [(0, slice(0, len(query.rows)), np.arange(k))]
        if self.shortlists is not None and query.keys is not None:
            lists = self.shortlists.groups(query.keys)
        parts = []
        for span, search in searches(self.components, self.screen, query.rows, lists, margin):
            search.sweep()
            parts.append(decide_sparse(*search.pairs(margin), query.take(span)))
            if drawing:
                self._propose_the_rest(query.take(span), search.best - margin, parts[-1])
        found = concatenate(parts)
        return found if query.keys is None else with_usage(found, query.keys)

    def _propose_the_rest(self, query: Query, bars: Array, found: Assignment) -> None:
        """Let the components below the (n,) bars replace the draws in `found`, by rejection.

        A proposal from above the bar is always accepted, and `found` already holds one.
        """
        assert query.draws is not None
        assert found.log_density is not None
        k = self.components.k
        known = found.log_density
        if query.log_new is not None:
            known = np.logaddexp(known, query.log_new)
        chances = expit(bars + np.log(k) - known)  # k e^bar / (k e^bar + known mass)
        waiting = np.arange(len(bars))
        for stream in count(2, 3):  # each round takes three of a row's random numbers
            waiting = waiting[uniforms(query.draws[waiting], stream) < chances[waiting]]
            if not len(waiting):
                return
            members = (uniforms(query.draws[waiting], stream + 1) * k).astype(np.intp)
            # Accept with probability joint / e^bar. A peak that is too low saves the scoring.
            needed = np.log(uniforms(query.draws[waiting], stream + 2)) + bars[waiting]
            open_pairs = np.flatnonzero(self.components.log_peaks[members] > needed)
            rows = with_ones(query.rows[waiting[open_pairs]])
            exact = self.components.pair_log_joint(rows, members[open_pairs], np.arange(len(rows)))
            below = exact < bars[waiting[open_pairs]]
            accepted = open_pairs[below & (exact > needed[open_pairs])]
            found.labels[waiting[accepted]] = members[accepted]
            waiting = np.delete(waiting, accepted)
