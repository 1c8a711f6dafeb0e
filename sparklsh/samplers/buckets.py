"""The `buckets` sampler: the rows of a hash bucket meet only that bucket's shortlist."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sparklsh.arrays import Array, order_by, runs
from sparklsh.components import Components
from sparklsh.hashing.anchors import AnchorHash
from sparklsh.samplers.base import NEW, Assignment, Query, Sampler, concatenate
from sparklsh.samplers.decide import decide_sparse, negligible_nats
from sparklsh.samplers.exact import ExactSampler, confirm_births
from sparklsh.samplers.pairs import searches
from sparklsh.samplers.screen import MARGIN_NATS, Screen

_LEAST_USE = 1e-4


def pair_codes(buckets: Array, members: Array) -> Array:
    """One int64 per (bucket, component) pair, sorting by bucket first."""
    return buckets.astype(np.int64) << 32 | members


def split_codes(codes: Array) -> tuple[Array, Array]:
    return codes >> 32, codes & 0xFFFFFFFF


def with_usage(found: Assignment, keys: Array) -> Assignment:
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
        """Each bucket among sorted keys, its run of rows, and its list."""
        return [
            (b, span, self.members[self.starts[b] : self.starts[b + 1]]) for b, span in runs(keys)
        ]


@dataclass(frozen=True, eq=False)
class BucketSampler(Sampler):
    components: Components
    shortlists: Shortlists
    screen: Screen | None = None  # rules out most of a list, before the exact values
    sweeps: bool = True  # whether the screen also looks through all that a list leaves out

    name: ClassVar[str] = "buckets"
    audited: ClassVar[bool] = True

    def assign(self, query: Query) -> Assignment:
        found = self._listed(query)
        confirm_births(self.components, query, found)
        return found

    def _listed(self, query: Query) -> Assignment:
        assert query.keys is not None
        if self.screen is not None:
            return self._screened(query, self.screen)
        exact, groups = ExactSampler(self.components), self.shortlists.groups(query.keys)
        parts = [exact.assign(query.take(span), among) for _, span, among in groups]
        whole, usage = concatenate(parts), np.concatenate([part.usage for part in parts])
        codes = np.concatenate(
            [pair_codes(query.keys[span.start], among) for _, span, among in groups]
        )
        whole.used = [(codes[usage > _LEAST_USE], usage[usage > _LEAST_USE])]
        return whole

    def _screened(self, query: Query, screen: Screen) -> Assignment:
        assert query.keys is not None
        parts, depth = [], negligible_nats(query.rows.dtype)
        groups = self.shortlists.groups(query.keys)
        for span, search in searches(self.components, screen, query.rows, groups, MARGIN_NATS):
            if self.sweeps:
                search.sweep()
            parts.append(decide_sparse(*search.pairs(depth), query.take(span)))
        return with_usage(concatenate(parts), query.keys)


@dataclass(frozen=True, eq=False)
class BucketIndex:
    hash: AnchorHash
    shortlists: Shortlists
    screen: Screen | None

    def sampler(self, components: Components, dtype: np.dtype) -> Sampler:
        return _Sorting(
            components, BucketSampler(components, self.shortlists, self.screen), self.hash
        )

    def reordered(self, order: Array) -> "BucketIndex":
        starts, members = self.shortlists.starts, np.argsort(order)[self.shortlists.members]
        buckets = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        members = split_codes(np.sort(pair_codes(buckets, members)))[1].astype(np.int32)
        screen = self.screen and replace(self.screen, maps=self.screen.maps[order])
        return BucketIndex(self.hash, Shortlists(starts, members), screen)


@dataclass(frozen=True, eq=False)
class _Sorting(Sampler):
    """For rows that come without bucket numbers, in any order."""

    components: Components
    inner: BucketSampler
    hash: AnchorHash

    def assign(self, query: Query) -> Assignment:
        keys = self.hash(query.rows)
        order = order_by(keys)
        found = self.inner.assign(replace(query, keys=keys).take(order))
        restore = np.empty_like(order)
        restore[order] = np.arange(len(order))
        densities, costs = (
            v if v is None else v[restore] for v in (found.log_density, found.costs)
        )
        shares = found.shares and replace(found.shares, rows=order[found.shares.rows])
        return Assignment(found.labels[restore], densities, shares, costs=costs)
