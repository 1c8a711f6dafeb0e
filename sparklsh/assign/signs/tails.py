"""The tail of a shortlist: farther components, which only rows that are served poorly must meet.

A component's shape can make it likelier for a row than its distance suggests, by some nats of
*relief*. Given the most relief to allow for, a row's best density so far sets a radius, beyond
which no component can beat it. For most rows the shortlist already reaches that far.
"""

from collections.abc import Iterator

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms, with_ones
from sparklsh.assign.decide import negligible_nats
from sparklsh.assign.signs.rivals import Rivals
from sparklsh.model.families import Components
from sparklsh.search.nearest import Nearest, NearestSearch

LEADERS = 4  # the first of a shortlist, whose best density sets the radius
_TILE_SCORES = 1 << 20  # of rows and components that are compared at once
_LEAST_STRIPE = 64  # components; with fewer, the product waits for the rows

Pairs = tuple[Array, Array, Array]  # each one's row, its component, and their log joint


def scored(components: Components, rows: Array, listed: Nearest, prices: Array) -> Array:
    """(n, length) the log joint of each row with each of its list; minus infinity past its end."""
    places = np.flatnonzero(listed.labels >= 0)
    picks, members = places // listed.labels.shape[1], listed.labels.take(places)
    distances = listed.scores.take(places) - prices[members]
    joint = np.full(listed.labels.shape, -np.inf)
    joint.put(places, components.shortlist_log_joint(rows, members, picks, distances))
    return joint


def reliefs(components: Components, joint: Array, scores: Array) -> Array:
    """The relief that a component at each row's score would need, to equal the row's leaders."""
    return _shortfalls(components, joint) + scores / _twice_variance(components)


def _shortfalls(components: Components, joint: Array) -> Array:
    return joint[:, :LEADERS].max(axis=1) - np.median(components.log_peaks)


def _twice_variance(components: Components) -> float:
    return 2 * components.typical_cost / components.dimension


class Tail:
    """Finds what some rows must meet beyond their shortlists, and counts that work.

    That is what the planned `relief` calls for, if any, and also what any `rivals` do. Rows that
    are `excused` get no tail.
    """

    def __init__(
        self,
        components: Components,
        rows: Array,
        listed: Nearest,
        joint: Array,
        relief: float | None,
        rivals: Rivals | None,
        excused: Array,
    ) -> None:
        radii, bars = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        if relief is not None:
            radii = _twice_variance(components) * (relief - _shortfalls(components, joint))
        if rivals is not None:
            bars = rivals.bars(listed, joint)
        reached = listed.scores.max(axis=1, initial=0, where=listed.labels >= 0)
        is_asking = (radii > reached) | (bars < np.inf)
        is_asking[excused] = False
        self.asking = np.flatnonzero(is_asking)
        self.met = 0
        self._rivals, self._bars = rivals, bars[self.asking]
        self._components = components
        self._rows, self._radii = rows[self.asking], radii[self.asking]
        self._listed = listed.labels[self.asking]
        self._least = joint[self.asking].max(axis=1) - negligible_nats(np.dtype(np.float64))

    def pairs(self, search: NearestSearch) -> Iterator[Pairs]:
        """The unlisted ones within the radii, less those that are far less likely than the best."""
        if not len(self.asking):
            return
        rows, padded = self._rows, with_ones(self._rows)
        lengths, radii = squared_norms(rows), self._radii.astype(rows.dtype)
        for stripe in spans(self._components.k, max(_LEAST_STRIPE, _TILE_SCORES // len(rows))):
            distances = 2 * search.table(rows.dtype, stripe) @ padded.T
            distances += lengths
            is_within = distances <= radii
            if self._rivals is not None:
                is_within |= distances <= self._rivals.radii(self._bars, stripe, rows.dtype)
            members, picks = np.divmod(np.flatnonzero(is_within), len(rows))
            members += stripe.start
            joint = self._components.sorted_log_joint(padded, members, picks)
            self.met += len(joint)
            kept = np.flatnonzero(joint > self._least[picks])
            kept = kept[(self._listed[picks[kept]] != members[kept, None]).all(axis=1)]
            yield self.asking[picks[kept]], members[kept], joint[kept]
