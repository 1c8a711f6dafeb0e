"""Measure how hard the `signs` sampler must search for each row to find its exact answer.

The planner then sets each of the sampler's settings at a high quantile of these measurements.
"""

from typing import NamedTuple

import numpy as np

from sparklsh.arrays import Array, order_by
from sparklsh.assign.queries import Assignment
from sparklsh.assign.signs.shortlist import SHORTEST, Shortlist, search_prices
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.search.hashing.content import salt, uniforms
from sparklsh.search.lists import SignIndex
from sparklsh.search.nearest import NearestSearch


class Effort(NamedTuple):
    """Holds the least settings at which each row finds its answer. Every field is (n,)."""

    probe_margin: Array  # to probe a cell that holds the answer
    cosine_margin: Array  # for the answer's estimate from signs to pass
    # The others are for a mixture.
    length: Array  # for the shortlist to hold the answer
    shape_gain: Array  # for the range search to reach it otherwise
    idle_gain: Array  # up to this gain, the row's shortest list needs no range search

    @classmethod
    def from_table(cls, table: Array) -> "Effort":
        return cls(*table.T)

    def table(self) -> Array:
        """Return the (n, 5) array that executors send and checkpoints save."""
        return np.column_stack(self)


def required_effort(
    index: SignIndex, components: Components, block: Block, exact: Assignment
) -> Effort:
    """Measure the effort for these rows, whose exact assignment is given.

    A mixture's answer is one draw from the row's posterior. The share of rows that find their
    answers is then the share of the posterior mass that is found.
    """
    rows = block.rows
    if exact.nearest is not None:
        leads = exact.nearest.scores[:, 1] - exact.nearest.scores[:, 0]
        probe, cosine = index.required_margins(rows, components.means, exact.labels, leads).T
        unused = np.ones(len(rows))
        return Effort(probe, cosine, unused, unused, unused)

    drawn = _draw(exact, uniforms(block.ids, salt("needs")))
    # An endless lead asks for no cosine margin: the answer has only to beat the end of a list.
    leads = np.full(len(rows), np.inf)
    probe, cosine = index.required_margins(rows, components.means, drawn, leads).T
    search = NearestSearch(components.means, search_prices(components, "soft"))
    nearest = search.ranked(rows, min(SHORTEST, components.k))
    shortlist = Shortlist.scored(components, search, rows, nearest)
    return Effort(
        probe,
        cosine,
        length=1 + search.ranks_of(rows, drawn),
        shape_gain=shortlist.gain_to_reach(search.scored(rows, drawn[:, None]).scores[:, 0]),
        idle_gain=shortlist.gain_to_reach(nearest.scores[:, -1]),
    )


def _draw(exact: Assignment, quantiles: Array) -> Array:
    """Draw a component from each row's posterior, at these (n,) quantiles."""
    posterior = exact.as_responsibilities()
    order = order_by(posterior.rows)
    # A row's responsibilities add up to one, so row i holds the cumulative sums from i to i + 1.
    targets = np.arange(len(quantiles)) + quantiles
    places = np.searchsorted(np.cumsum(posterior.values[order]), targets)
    return posterior.members[order].take(places, mode="clip")
