"""The `signs` sampler finds each row's nearest means in an inverted file with sign hashes.

For k-means, that is the whole answer. In a mixture the likeliest component need not be the nearest,
so `SignSampler._posterior` takes the nearest means only as a shortlist to start from.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.decide import decide_sparse
from sparklsh.assign.exact import confirm_births, is_far, reassign_exactly
from sparklsh.assign.queries import Assignment, Mode, Query, Sampler
from sparklsh.assign.signs.adaptive_radii import AdaptiveRadii
from sparklsh.assign.signs.effort import required_effort
from sparklsh.assign.signs.shortlist import Shortlist, search_prices
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.kernels import tuned
from sparklsh.search.lists import SignIndex, SignSearch
from sparklsh.search.nearest import Nearest

_PROBING_BYTES = 4 << 20  # in so large a block, many rows probe each cell together


@dataclass(frozen=True, eq=False)
class TunedSignIndex(SignIndex):
    """Holds the index with the settings that a fit tuned. A model saves this for `transform`."""

    length: int = 1  # how many nearest means a row's shortlist holds
    # The range search allows for shapes that add this many nats to a density. None turns it off.
    shape_gain: float | None = None
    target: float = 0.99  # the recall that `transform` must hold, on rows of any kind

    def sampler(self, components: Components, dtype: np.dtype) -> "SignSampler":
        return SignSampler.of(components, self, dtype, components.labelling_mode, self.target)

    def reordered(self, order: Array) -> Self:
        return replace(self, centre_cells=self.centre_cells[order])

    def grown(self, components: Components, old_k: int) -> Self:
        added = self.cells.best_two(components.means[old_k:])
        return replace(self, centre_cells=np.concatenate([self.centre_cells, added]))


@dataclass(frozen=True, eq=False)
class SignSampler(Sampler):
    """Assigns rows through a `TunedSignIndex` index."""

    components: Components
    signs: TunedSignIndex
    search: SignSearch
    adaptive: AdaptiveRadii | None = None  # lets a posterior hold its recall on rows of any kind

    name = "signs"
    audited = True

    @classmethod
    def of(
        cls,
        components: Components,
        signs: TunedSignIndex,
        dtype: np.dtype,
        mode: Mode,
        target: float | None = None,
    ) -> Self:
        """Build the sampler for rows of this float type.

        Without a `target` it searches just as planned, which suits the fit's own rows. With one,
        each row also checks its own answer, and searches on until it has that recall.
        """
        components = components.astype(dtype)
        search = SignSearch(signs, components.means, search_prices(components, mode), target)
        if target is None or mode == "nearest":
            return cls(components, signs, search)
        return cls(components, signs, search, AdaptiveRadii.of(components, target))

    def rounded(self) -> Self:
        """Return the sampler for centres that are rounded to bytes, and so are quicker to send."""
        search = self.search.rounded()
        components = replace(self.components, means=search.exact.centres)
        return replace(self, components=components, search=search)

    @property
    def block_bytes(self) -> int:
        return max(_PROBING_BYTES, self.components.block_bytes)

    def assign(self, query: Query) -> Assignment:
        if query.mode == "nearest":
            nearest = self.search.find(query.rows, query.ranks, query.recalled_ranks)
            found = Assignment.of(nearest, self.search.exact.prices)
            found.counts["probed"] = nearest.probed
        else:
            found = self._posterior(query)
            confirm_births(self.components, query, found)
        if self.signs.cosine_margin is not None and tuned("scan") is None:
            found.counts["without numba"] = len(query.rows)
        return found

    def _posterior(self, query: Query) -> Assignment:
        """Work out each row's posterior over only the components that may matter to it."""
        # 1. Find each row's nearest means, and take their exact densities.
        nearest = self.search.find(query.rows, self.signs.length, recalled_ranks=self.signs.length)
        shortlist = Shortlist.scored(self.components, self.search.exact, query.rows, nearest)
        listed = shortlist.pairs()

        # 2. If those densities are low, a farther component may win: search a range for it.
        is_outlier = self._is_outlier(shortlist)
        farther = shortlist.range_search(self.signs.shape_gain, self.adaptive, skip=is_outlier)

        # 3. Normalise over the (row, component) pairs that were scored.
        rows, members, log_joint = map(np.concatenate, zip(listed, *farther.pairs, strict=True))
        found = decide_sparse(rows, members, log_joint, query)
        found.counts["probed"] = len(listed.rows) + farther.scored
        found.counts["range searches"] = farther.searches

        # 4. Distance says little about an outlier's component, so it meets them all.
        # Only a sampler with a `target` looks for outliers.
        reassign_exactly(self.components, query, found, np.flatnonzero(is_outlier))
        return found

    def _is_outlier(self, shortlist: Shortlist) -> Array:
        """Tell which rows are far from their best component, or resemble none of the means."""
        rows = shortlist.rows
        if self.adaptive is None:
            return np.zeros(len(rows), bool)
        best = np.arange(len(rows)), shortlist.log_joint.argmax(axis=1)
        is_poorly_served = is_far(
            self.components, shortlist.labels[best], shortlist.log_joint[best]
        )
        return is_poorly_served | self.search.probes_most_cells(rows, shortlist.scores[:, 0])

    def ranked(self, rows: Array, count: int) -> Nearest:
        found = self.search.find(rows, count, recalled_ranks=count)
        short = np.flatnonzero(found.labels[:, -1] < 0)  # their cells held too few centres
        if len(short):
            exact = super().ranked(rows[short], count)
            found.labels[short] = exact.labels
            found.scores[short] = exact.scores
        return found

    def feedback(self, block: Block, exact: Assignment) -> SumsByKey:
        """Return the effort that each audited row would have needed, as the payload of its id."""
        effort = required_effort(self.signs, self.components, block, exact)
        return SumsByKey(block.ids, np.ones((len(block), 1)), effort.table())
