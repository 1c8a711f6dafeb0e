"""The `buckets` sampler: the rows of a hash bucket meet only that bucket's shortlist."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, order_by, ranges, runs
from sparklsh.components import Components
from sparklsh.samplers.base import Assignment, Mode, Query, concatenate
from sparklsh.samplers.decide import decide_sparse
from sparklsh.samplers.exact import ExactSampler
from sparklsh.samplers.screen import MARGIN_NATS, Screen


def pair_codes(buckets: Array, members: Array) -> Array:
    """One int64 per (bucket, component) pair, sorting by bucket first."""
    return buckets.astype(np.int64) << 32 | members


def split_codes(codes: Array) -> tuple[Array, Array]:
    return codes >> 32, codes & 0xFFFFFFFF


@dataclass(frozen=True, eq=False)
class Shortlists:
    """Bucket b lists `members[starts[b]:starts[b + 1]]`, in ascending order."""

    starts: Array
    members: Array

    def span(self, bucket: int) -> slice:
        return slice(self.starts[bucket], self.starts[bucket + 1])

    def codes(self, entries: Array) -> Array:
        """The pair codes of some positions in `members`."""
        buckets = np.searchsorted(self.starts, entries, side="right") - 1
        return pair_codes(buckets, self.members[entries])


@dataclass(frozen=True, eq=False)
class BucketSampler:
    components: Components
    shortlists: Shortlists
    screen: Screen | None = None  # for full covariances, where it spares most of a list

    def assign(self, query: Query) -> Assignment:
        """`usage` lines up with the shortlists' `members`, from the first bucket present."""
        assert query.keys is not None
        lists, buckets = self.shortlists, list(runs(query.keys))
        groups = [(span, lists.members[lists.span(bucket)]) for bucket, span in buckets]
        if self.screen is None:
            exact = ExactSampler(self.components)
            parts = [exact.assign(query.take(span), among) for span, among in groups]
            whole, usage = concatenate(parts), np.concatenate([part.usage for part in parts])
        else:
            pairs = self.screen.survivors(self.components, query.rows, groups, MARGIN_NATS)[0]
            whole = decide_sparse(pairs.rows, pairs.members, pairs.values, query)
            usage = np.bincount(
                pairs.entries, pairs.nearness(), sum(len(among) for _, among in groups)
            )
        present = np.array([bucket for bucket, _ in buckets])
        starts = lists.starts[present] - lists.starts[present[0]]
        whole.usage = np.zeros(lists.starts[present[-1] + 1] - lists.starts[present[0]])
        whole.usage[ranges(starts, lists.starts[present + 1] - lists.starts[present])] = usage
        return whole

    def assign_unsorted(self, rows: Array, keys: Array, mode: Mode) -> Assignment:
        order = order_by(keys)
        result = self.assign(Query(rows[order], mode, keys=keys[order]))
        restore = np.empty_like(order)
        restore[order] = np.arange(len(order))
        result.labels = result.labels[restore]
        if result.log_density is not None:
            result.log_density = result.log_density[restore]
        if result.shares is not None:
            result.shares.rows = order[result.shares.rows]
        return result
