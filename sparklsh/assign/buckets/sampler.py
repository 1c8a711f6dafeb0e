"""In the `buckets` sampler, the rows of a bucket meet only that bucket's shortlist.

A row's bucket is the cell of its nearest coarse centroid. This suits data of few intrinsic
dimensions, where rows that lie together want the same few components.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, order_by, runs, spans
from sparklsh.assign.buckets.best_first import searches
from sparklsh.assign.buckets.coverage import Coverage
from sparklsh.assign.buckets.screen import MARGIN_NATS, Screen
from sparklsh.assign.decide import decide_sparse, negligible_nats
from sparklsh.assign.exact import ExactSampler, confirm_births, reassign_exactly
from sparklsh.assign.queries import NEW, Assignment, Query, Sampler, concatenate
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.search.cells import Cells

_LEAST_USE = 1e-4  # a pair that gets less than this share of a row is not worth reporting
_SORTED_BYTES = 48 << 20  # this much is sorted at once, so that each bucket has many rows
_ASSIGNED_BYTES = 8 << 20  # and this much is assigned at once


def pair_codes(buckets: Array, members: Array) -> Array:
    """Pack each (bucket, component) pair into one int64, which sorts by bucket first."""
    return buckets.astype(np.int64) << 32 | members


def split_codes(codes: Array) -> tuple[Array, Array]:
    return codes >> 32, codes & 0xFFFFFFFF


def mass_by_pair(found: Assignment, keys: Array) -> SumsByKey:
    """Add up the posterior mass, or count the rows, by (bucket, component)."""
    posterior = found.as_responsibilities()
    codes = pair_codes(keys[posterior.rows], posterior.members)
    return SumsByKey.merge([SumsByKey(codes, posterior.values[:, None])])


def with_usage(found: Assignment, keys: Array) -> Assignment:
    """Record in the assignment how many rows chose each (bucket, component) pair."""
    chosen = found.labels != NEW
    codes, counts = np.unique(pair_codes(keys[chosen], found.labels[chosen]), return_counts=True)
    found.used = [(codes, counts.astype(np.float64))]
    return found


@dataclass(frozen=True, eq=False)
class Shortlists:
    """Bucket b lists `members[starts[b]:starts[b + 1]]`, in ascending order."""

    starts: Array
    members: Array

    def groups(self, keys: Array) -> list[tuple[int, slice, Array]]:
        """Return each bucket among the sorted keys, with its run of rows and its list."""
        return [
            (b, span, self.members[self.starts[b] : self.starts[b + 1]]) for b, span in runs(keys)
        ]


@dataclass(frozen=True, eq=False)
class BucketSampler(Sampler):
    """Assigns rows that come sorted by bucket, with their buckets in `Query.keys`."""

    components: Components
    shortlists: Shortlists
    screen: Screen | None = None  # rules out most of a list, before the exact values
    sweeps: bool = True  # whether the screen also looks through all that a list leaves out
    coverage: Coverage | None = None  # picks the rows that must meet all components after all

    name = "buckets"
    audited = True

    def assign(self, query: Query) -> Assignment:
        found = self._listed(query)
        if self.coverage is not None:
            assert query.keys is not None
            uncovered = self.coverage.uncovered(self.components, query.rows, query.keys, found)
            reassign_exactly(self.components, query, found, uncovered)
        confirm_births(self.components, query, found)
        return found

    def _listed(self, query: Query) -> Assignment:
        assert query.keys is not None
        if self.screen is not None:
            return self._screened(query, self.screen)
        exact = ExactSampler(self.components)
        groups = self.shortlists.groups(query.keys)
        parts = [exact.assign(query.take(span), among) for _, span, among in groups]
        whole = concatenate(parts)
        usage = np.concatenate([part.usage for part in parts])
        codes = np.concatenate(
            [pair_codes(query.keys[span.start], among) for _, span, among in groups]
        )
        whole.used = [(codes[usage > _LEAST_USE], usage[usage > _LEAST_USE])]
        return whole

    def _screened(self, query: Query, screen: Screen) -> Assignment:
        assert query.keys is not None
        parts = []
        depth = negligible_nats(query.rows.dtype)
        groups = self.shortlists.groups(query.keys)
        for span, search in searches(self.components, screen, query.rows, groups, MARGIN_NATS):
            if self.sweeps:
                search.sweep()
            parts.append(decide_sparse(*search.pairs(depth), query.take(span)))
        return with_usage(concatenate(parts), query.keys)


@dataclass(frozen=True, eq=False)
class BucketIndex:
    """A model keeps these buckets and their shortlists, for `transform`."""

    cells: Cells
    shortlists: Shortlists
    screen: Screen | None

    def sampler(self, components: Components, dtype: np.dtype) -> Sampler:
        """Return the sampler for rows of any kind, which the lists may not suit."""
        lists = self.shortlists
        if self.screen is not None:
            # Unstretched, a screen bounds the density of any row.
            screen = replace(self.screen, stretch=1.0)
            return SortedByBucket(BucketSampler(components, lists, screen), self.cells)
        coverage = Coverage.of(components, self.cells.places, lists.starts, lists.members)
        return SortedByBucket(BucketSampler(components, lists, coverage=coverage), self.cells)

    def reordered(self, order: Array) -> "BucketIndex":
        starts = self.shortlists.starts
        members = np.argsort(order)[self.shortlists.members]
        buckets = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        members = split_codes(np.sort(pair_codes(buckets, members)))[1].astype(np.int32)
        screen = self.screen and replace(self.screen, maps=self.screen.maps[order])
        return BucketIndex(self.cells, Shortlists(starts, members), screen)

    def grown(self, components: Components, old_k: int) -> "BucketIndex":
        """List the new components in every bucket, and drop the screen, whose means have moved."""
        starts = self.shortlists.starts
        added = np.arange(old_k, components.k, dtype=np.int32)
        ends = np.repeat(starts[1:], len(added))
        members = np.insert(self.shortlists.members, ends, np.tile(added, len(starts) - 1))
        lists = Shortlists(starts + len(added) * np.arange(len(starts)), members)
        return BucketIndex(self.cells, lists, None)


class SortedByBucket(Sampler):
    """Hashes rows to buckets, for a sampler that takes them in that order."""

    def __init__(self, inner: Sampler, cells: Cells) -> None:
        self.inner = inner
        self.cells = cells
        self.components = inner.components
        self.name = inner.name
        self.audited = inner.audited

    @property
    def block_bytes(self) -> int:
        return _SORTED_BYTES

    def assign(self, query: Query) -> Assignment:
        keys = self.cells.homes(query.rows)
        order = order_by(keys)
        keyed = replace(query, keys=keys)
        parts = spans(len(order), _ASSIGNED_BYTES // query.rows[0].nbytes)
        found = concatenate([self.inner.assign(keyed.take(order[span])) for span in parts])
        return found.unsorted(order)

    def feedback(self, block: Block, exact: Assignment) -> SumsByKey:
        return mass_by_pair(exact, self.cells.homes(block.rows))
