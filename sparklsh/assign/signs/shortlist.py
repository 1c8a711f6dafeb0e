"""Score a row's nearest means under a mixture, and search a range for farther ones that may win.

By distance alone, a typical component has the log joint `peak - distance^2 / (2 variance)`. Its
shape can add some nats to that: its *gain*. Given the largest gain to allow for, a row's best log
joint so far sets a radius beyond which no component can beat it. For most rows the shortlist
already reaches that far. The others compare their distance from every mean with that radius.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms, with_ones
from sparklsh.assign.decide import negligible_nats
from sparklsh.assign.signs.adaptive_radii import AdaptiveRadii
from sparklsh.model.families import Components, Mode
from sparklsh.search.nearest import Nearest, NearestSearch

SHORTEST = 4  # a shortlist has at least this many means, and the best of these sets the radius
_TILE_SCORES = 1 << 20  # this many distances are compared at once
_LEAST_STRIPE = 64  # with fewer components at a time, the product waits for the rows


class Pairs(NamedTuple):
    """Lists (row, component) pairs that have been scored."""

    rows: Array
    members: Array
    log_joint: Array


class RangeResult(NamedTuple):
    """Holds what a range search found, and counts its work."""

    pairs: list[Pairs]
    searches: int  # rows that searched
    scored: int  # pairs that lay within their radii


def search_prices(components: Components, mode: Mode) -> Array | None:
    """Return the (k,) prices that a search adds to its squared distances, if any.

    Where components share one variance, these make the nearest mean the likeliest component.
    """
    if mode == "nearest" or not components.shares_variance:
        return components.prices
    return 2 * components.covariances[0] * (components.log_peaks.max() - components.log_peaks)


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Holds the nearest means of some rows, with their exact log joints."""

    components: Components
    search: NearestSearch
    rows: Array  # (n, d)
    labels: Array  # (n, length) nearest first; -1 past the end of a list
    scores: Array  # (n, length) squared distance plus price
    log_joint: Array  # (n, length); minus infinity past the end of a list

    @classmethod
    def scored(
        cls, components: Components, search: NearestSearch, rows: Array, nearest: Nearest
    ) -> Self:
        is_listed = nearest.labels >= 0
        picks = np.flatnonzero(is_listed) // is_listed.shape[1]
        members = nearest.labels[is_listed]
        distances = nearest.scores[is_listed] - search.prices[members]
        log_joint = np.full(is_listed.shape, -np.inf)
        log_joint[is_listed] = components.shortlist_log_joint(rows, members, picks, distances)
        return cls(components, search, rows, nearest.labels, nearest.scores, log_joint)

    def pairs(self) -> Pairs:
        places = np.flatnonzero(self.labels >= 0)
        picks = places // self.labels.shape[1]
        return Pairs(picks, self.labels.take(places), self.log_joint.take(places))

    def gain_to_reach(self, scores: Array) -> Array:
        """Return the (n,) gains at which a component with each score would equal its row's best."""
        return self._best_less_peak() + scores / self._twice_variance()

    def _best_less_peak(self) -> Array:
        return self.log_joint[:, :SHORTEST].max(axis=1) - np.median(self.components.log_peaks)

    def _twice_variance(self) -> float:
        return 2 * self.components.typical_cost / self.components.dimension

    def range_search(
        self, gain: float | None, adaptive: AdaptiveRadii | None, skip: Array
    ) -> RangeResult:
        """Score the unlisted components within each row's radius, unless the row has `skip` set.

        The planned `gain` gives a row one radius, and `adaptive` gives it one for each component.
        Either may be None.
        """
        radii = np.full(len(self.rows), -np.inf)  # squared
        bars = np.full(len(self.rows), np.inf)
        if gain is not None:
            # peak - radius / (2 variance) + gain = best
            radii = self._twice_variance() * (gain - self._best_less_peak())
        if adaptive is not None:
            bars = adaptive.bars(self.labels, self.scores, self.log_joint)
        listed_radii = self.scores.max(axis=1, initial=0, where=self.labels >= 0)
        searching = np.flatnonzero(((radii > listed_radii) | (bars < np.inf)) & ~skip)
        if not len(searching):
            return RangeResult([], 0, 0)

        rows = self.rows[searching]
        radii, bars = radii[searching].astype(rows.dtype), bars[searching]
        padded = with_ones(rows)
        lengths = squared_norms(rows)
        negligible = self.log_joint[searching].max(axis=1) - negligible_nats(np.dtype(np.float64))
        found = []
        scored = 0
        for stripe in spans(self.components.k, max(_LEAST_STRIPE, _TILE_SCORES // len(rows))):
            distances = 2 * self.search.table(rows.dtype, stripe) @ padded.T  # (stripe, rows)
            distances += lengths
            is_within = distances <= radii
            if adaptive is not None:
                is_within |= distances <= adaptive.radii(bars, stripe, rows.dtype)
            members, picks = np.divmod(np.flatnonzero(is_within), len(rows))
            members += stripe.start
            log_joint = self.components.sorted_log_joint(padded, members, picks)
            scored += len(log_joint)
            kept = np.flatnonzero(log_joint > negligible[picks])
            is_unlisted = (self.labels[searching[picks[kept]]] != members[kept, None]).all(axis=1)
            kept = kept[is_unlisted]
            found.append(Pairs(searching[picks[kept]], members[kept], log_joint[kept]))
        return RangeResult(found, len(searching), scored)
