"""Choosing the shortlists that hold the target recall, from what earlier passes saw."""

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
_FORGOTTEN = 1e-4  # rows
_LAST_RESORT = 1.2  # times the aim, before lists are widened by distance
_POPULAR = 0.003  # of a bucket's rows
_ALWAYS_KEPT = 0.02  # of a bucket's rows, whatever a calibration sample saw


@dataclass(eq=False)
class Shortlister:
    """A bucket lists the components nearest to its anchor, and those that its rows have used."""

    cells: Cells
    bucket_sizes: Array  # each bucket's estimated share of the rows
    exact_usage: SumsByKey = field(
        default_factory=SumsByKey.empty
    )  # by (bucket, component), some rows
    usage: SumsByKey = field(
        default_factory=SumsByKey.empty
    )  # what listed pairs received, all rows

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
        """Lists that miss under `aim` of the mass, unless that takes more than `widest`.

        `free` candidates cost too little to be worth saving.
        Every component that holds a row stays listed, so a row can always keep its centre.
        """
        ranking = self._ranking(components, dtype)
        codes, mass = self.exact_usage.keys, self.exact_usage.sums[:, 0]
        tolerated = aim * mass.sum()
        used = self.usage.sums[:, 0]
        # What only the tested row uses says nothing of new rows, so its own part is taken off.
        # The last lists must serve unseen rows, so there distance alone has to hold the recall.
        own = np.inf if final else 1 if hard else 0
        support = np.zeros(len(codes))
        _, mine, theirs = np.intersect1d(codes, self.usage.keys, True, return_indices=True)
        support[mine] = np.maximum(used[theirs] - own, 0)
        ranks = np.zeros(len(codes), np.int64)
        needs_rank = support == 0 if hard else slice(None)
        ranks[needs_rank] = ranking.ranks(codes[needs_rank])
        new = support == 0
        # Distance ranks shapes poorly, so where usage leads, widening is the last resort.
        leeway = 1 if hard or new.all() else _LAST_RESORT
        width = int(max(_MIN_WIDTH, -_first_kept(-ranks[new], mass[new], leeway * tolerated)))
        if width > max(_MIN_WIDTH, widest):
            return None
        width = max(width, min(free, widest // 2))
        kept = self.usage.keys
        if not hard:
            beyond = ranks > width
            density = support / self.bucket_sizes[split_codes(codes)[0]]
            least = _first_kept(density[beyond], mass[beyond], tolerated)
            dense = used / self.bucket_sizes[split_codes(kept)[0]] >= min(
                least, _ALWAYS_KEPT * used.sum()
            )
            kept = kept[dense | (used >= _MEMORY)]
        return ranking.shortlists(min(width, components.k), distinct(kept, codes[mass > 0.25]))

    def _ranking(self, components: Components, dtype: np.dtype) -> Ranking:
        return Ranking(self.cells.places, components, dtype, self.usage.keys)

    def learn(
        self, exact: SumsByKey | None, usage: SumsByKey | None, hard: bool, share: float
    ) -> None:
        """From a step that read this share of the rows."""
        self.exact_usage = exact or self.exact_usage
        # A fading memory lets a pair that was left out of a mixture's list come back.
        kept = 1 - share if hard else _MEMORY**share
        faded = SumsByKey(self.usage.keys, kept * self.usage.sums)
        least = _MEMORY if hard else _FORGOTTEN
        self.usage = SumsByKey.merge(
            [usage or SumsByKey.empty(), faded.take(faded.sums[:, 0] > least)]
        )

    def favourites(self, components: Components, dtype: np.dtype) -> Shortlists:
        """Short lists that hold most rows' answer, for a sampler that goes on to sweep the rest."""
        buckets, used = split_codes(self.usage.keys)[0], self.usage.sums[:, 0]
        popular = self.usage.keys[used >= _POPULAR * np.bincount(buckets, used)[buckets]]
        width = min(components.k, _MIN_WIDTH if len(popular) else 6 * _MIN_WIDTH)
        return self._ranking(components, dtype).shortlists(width, popular)

    def all_used(self, components: Components, dtype: np.dtype) -> Shortlists:
        """Lists of whatever a bucket's rows have used lately, or the calibration sample's would."""
        listed = distinct(self._recent(), self.exact_usage.keys)
        width = min(components.k, _MIN_WIDTH)
        return self._ranking(components, dtype).shortlists(width, listed)

    def unforeseen(self) -> float:
        """The share of the calibration sample's mass on pairs that no recent pass has used."""
        mass = self.exact_usage.sums[:, 0]
        return float(mass[~np.isin(self.exact_usage.keys, self._recent(), True)].sum() / mass.sum())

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
        """Candidates per row."""
        return float(self.bucket_sizes @ np.diff(shortlists.starts))


def _first_kept(merits: Array, masses: Array, tolerated: float) -> float:
    """Drop items, least merit first, up to a tolerated mass: the merit of the first one left."""
    order = np.argsort(merits, kind="stable")
    left = merits[order][np.cumsum(masses[order]) > tolerated]
    return float(left[0]) if len(left) else np.inf
