"""Choose the shortlists that hold the target recall, from what earlier passes saw."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array, distinct
from sparklsh.assign.buckets.ranking import Ranking
from sparklsh.assign.buckets.sampler import Shortlists, pair_codes, split_codes
from sparklsh.model.families import Components
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.cells import Cells

_MIN_WIDTH = 4  # a shorter list is no quicker
_MEMORY = 0.25  # what is left of a pair's usage after a pass
_FORGOTTEN = 1e-4  # a pair whose usage fades below this share of a row is forgotten
# Distance ranks shaped components poorly, so a mixture's lists are widened only when they miss this
# many times the aim. Without this and the next rule, rows met 8% more components.
_LAST_RESORT = 1.2
_ALWAYS_KEPT = 0.02  # a component with this share of a bucket's rows always stays listed
_POPULAR = 0.003  # one with this share is among the bucket's favourites


@dataclass(eq=False)
class Shortlister:
    """Lists for each bucket the components nearest to its centroid, and those its rows used."""

    cells: Cells
    bucket_sizes: Array  # each bucket's estimated share of the rows
    # Both hold mass by (bucket, component): the exact answers of a few rows, and what the listed
    # pairs have lately received from all rows.
    exact_usage: SumsByKey = field(default_factory=SumsByKey.empty)
    usage: SumsByKey = field(default_factory=SumsByKey.empty)

    def plan(
        self,
        components: Components,
        dtype: np.dtype,
        aim: float,
        *,
        widest: int,
        free: int,
        hard: bool,
        final: bool,
    ) -> Shortlists | None:
        """Return lists that miss under `aim` of the mass, or None if they must be over `widest`.

        `free` candidates cost too little to be worth saving. `hard` says that each row has one
        label. Every component that holds a row stays listed, so a row can always keep its centre.
        """
        ranking = self._ranking(components, dtype)
        codes, mass = self.exact_usage.keys, self.exact_usage.sums[:, 0]
        tolerated = aim * mass.sum()
        support = self._support(hard, final)
        is_new = support == 0
        ranks = np.zeros(len(codes), np.int64)
        needs_rank = is_new if hard else slice(None)
        ranks[needs_rank] = ranking.ranks(codes[needs_rank])

        # Only the width can list the pairs that no other row uses.
        leeway = 1 if hard or is_new.all() else _LAST_RESORT
        width = -_first_kept(-ranks[is_new], mass[is_new], leeway * tolerated)
        width = int(max(_MIN_WIDTH, width))
        if width > max(_MIN_WIDTH, widest):
            return None
        width = max(width, min(free, widest // 2))

        kept = self.usage.keys
        if not hard:
            # A mixture gives a little mass to very many pairs, so drop the least used.
            used = self.usage.sums[:, 0]
            is_beyond = ranks > width
            density = support / self.bucket_sizes[split_codes(codes)[0]]
            least = _first_kept(density[is_beyond], mass[is_beyond], tolerated)
            least = min(least, _ALWAYS_KEPT * used.sum())
            is_dense = used / self.bucket_sizes[split_codes(kept)[0]] >= least
            kept = kept[is_dense | (used >= _MEMORY)]
        return ranking.shortlists(min(width, components.k), distinct(kept, codes[mass > 0.25]))

    def _support(self, hard: bool, final: bool) -> Array:
        """Return the mass that other rows gave to each pair of `exact_usage`."""
        support = np.zeros(len(self.exact_usage.keys))
        if final:
            return support  # the saved lists serve new rows, so distance alone must hold the recall
        _, mine, theirs = np.intersect1d(
            self.exact_usage.keys, self.usage.keys, assume_unique=True, return_indices=True
        )
        own = 1 if hard else 0  # the audited row's own label says nothing of other rows
        support[mine] = np.maximum(self.usage.sums[theirs, 0] - own, 0)
        return support

    def _ranking(self, components: Components, dtype: np.dtype) -> Ranking:
        return Ranking(self.cells.places, components, dtype, self.usage.keys)

    def learn(
        self, exact: SumsByKey | None, usage: SumsByKey | None, hard: bool, share: float
    ) -> None:
        """Take in the usage of a step that read this share of the rows."""
        self.exact_usage = exact or self.exact_usage
        # A fading memory lets a pair that was left out of a mixture's list come back.
        kept = 1 - share if hard else _MEMORY**share
        faded = SumsByKey(self.usage.keys, kept * self.usage.sums)
        least = _MEMORY if hard else _FORGOTTEN
        self.usage = SumsByKey.merge(
            [usage or SumsByKey.empty(), faded.take(faded.sums[:, 0] > least)]
        )

    def favourites(self, components: Components, dtype: np.dtype) -> Shortlists:
        """Return short lists that hold most rows' answers, for a sampler that sweeps the rest."""
        buckets, used = split_codes(self.usage.keys)[0], self.usage.sums[:, 0]
        popular = self.usage.keys[used >= _POPULAR * np.bincount(buckets, used)[buckets]]
        width = min(components.k, _MIN_WIDTH if len(popular) else 6 * _MIN_WIDTH)
        return self._ranking(components, dtype).shortlists(width, popular)

    def all_used(self, components: Components, dtype: np.dtype) -> Shortlists:
        """List whatever a bucket's rows have used lately, or its calibration rows would."""
        listed = distinct(self._recent(), self.exact_usage.keys)
        width = min(components.k, _MIN_WIDTH)
        return self._ranking(components, dtype).shortlists(width, listed)

    def unforeseen(self) -> float:
        """Return the share of the calibration rows' mass on pairs that no recent pass used."""
        mass = self.exact_usage.sums[:, 0]
        is_recent = np.isin(self.exact_usage.keys, self._recent(), assume_unique=True)
        return float(mass[~is_recent].sum() / mass.sum())

    def _recent(self) -> Array:
        return self.usage.keys[self.usage.sums[:, 0] >= _MEMORY]

    def renumber(self, successors: Array) -> None:
        def moved(by_key: SumsByKey) -> SumsByKey:
            buckets, members = split_codes(by_key.keys)
            alive = successors[members] >= 0
            codes = pair_codes(buckets[alive], successors[members[alive]])
            return SumsByKey.merge([SumsByKey(codes, by_key.sums[alive])])

        self.exact_usage, self.usage = moved(self.exact_usage), moved(self.usage)

    def mean_length(self, shortlists: Shortlists) -> float:
        """Return how many candidates a row meets, on average."""
        return float(self.bucket_sizes @ np.diff(shortlists.starts))


def _first_kept(merits: Array, masses: Array, tolerated: float) -> float:
    """Drop items, least merit first, up to a tolerated mass. Return the least merit left."""
    order = np.argsort(merits, kind="stable")
    left = merits[order][np.cumsum(masses[order]) > tolerated]
    return float(left[0]) if len(left) else np.inf
