"""Rank the components for each bucket, a few buckets at a time."""

from collections.abc import Iterator

import numpy as np

from sparklsh.arrays import Array, fresh, spans, squared_norms, with_ones
from sparklsh.assign.buckets.sampler import Shortlists, split_codes
from sparklsh.model.families import Components

_CHUNK_SCORES = 1 << 21  # this many are held at once
# A component that is far from every centroid still serves rows on some bucket's rim, so this share
# of its squared distance to its closest centroid is forgiven.
_FORGIVEN = 0.8
_GATHER_COST = 50  # scoring one chosen pair costs as much as this many in a matrix product


class Ranking:
    """Ranks the components by their distance from each of (buckets, d) coarse centroids."""

    def __init__(
        self, centroids: Array, components: Components, dtype: np.dtype, used: Array
    ) -> None:
        """`used` holds the codes of the pairs that rows have lately used."""
        # The product of a row of each is half the squared distance.
        halves = squared_norms(centroids) / 2
        self._centroids = np.column_stack([with_ones(centroids), halves]).astype(dtype)
        self._centres = with_ones(components.search.table(dtype))
        self._centres[:, -2] -= _FORGIVEN * self._closest(used)

    def _closest(self, used: Array) -> Array:
        """Return each component's (k,) least score; if quicker, among the buckets using it."""
        least = np.full(len(self._centres), np.inf, fresh(self._centres.dtype))
        if len(used) * _GATHER_COST < len(self._centroids) * len(least):
            for span in spans(len(used), (1 << 16) // self._centres.shape[1]):
                buckets, members = split_codes(used[span])
                pairs = self._centroids.take(buckets, axis=0), self._centres.take(members, axis=0)
                np.minimum.at(least, members, np.einsum("ij,ij->i", *pairs))
        unused = np.flatnonzero(np.isinf(least))
        for span in spans(len(unused), max(128, _CHUNK_SCORES // len(self._centroids))):
            least[unused[span]] = (self._centroids @ self._centres[unused[span]].T).min(axis=0)
        return least

    def _chunks(self, buckets: Array | slice = slice(None)) -> Iterator[tuple[slice, Array]]:
        """Yield spans of these buckets, each with its (m, k) scores."""
        centroids = self._centroids[buckets]
        step = max(128, _CHUNK_SCORES // len(self._centres))
        buffer = np.empty((min(step, len(centroids)), len(self._centres)), self._centres.dtype)
        for span in spans(len(centroids), step):
            some = centroids[span]
            yield span, np.matmul(some, self._centres.T, out=buffer[: len(some)])

    def ranks(self, codes: Array) -> Array:
        """Return the component's rank in the bucket, from 1, for each of the sorted pair codes."""
        buckets, members = split_codes(codes)
        asked, places = np.unique(buckets, return_inverse=True)
        ranks = np.empty(len(codes), np.int64)
        for span, scores in self._chunks(asked):
            for pair in range(*np.searchsorted(places, [span.start, span.stop])):
                row = scores[places[pair] - span.start]
                ranks[pair] = np.count_nonzero(row <= row[members[pair]])
        return ranks

    def shortlists(self, width: int, kept: Array) -> Shortlists:
        """List each bucket's `width` best components or so, and the sorted pair codes `kept`."""
        buckets, members = split_codes(kept)
        k = len(self._centres)
        codes = []
        for span, scores in self._chunks():
            listed = scores <= _cutoffs(scores, width)[:, None]
            pairs = slice(*np.searchsorted(buckets, [span.start, span.stop]))
            listed[buckets[pairs] - span.start, members[pairs]] = True
            codes.append(np.flatnonzero(listed) + span.start * k)
        flat = np.concatenate(codes)
        starts = np.searchsorted(flat, np.arange(len(self._centroids) + 1) * k)
        return Shortlists(starts, (flat % k).astype(np.int32))


def _cutoffs(scores: Array, width: int) -> Array:
    """Return a value for each row that `width` of its scores reach, and on average under 3% more.

    Selection is slow, so it runs on the minima of groups, few of which hold two of the best.
    """
    group = min(16, scores.shape[1] // (24 * width))
    if group > 1:
        whole = scores.shape[1] // group * group
        scores = scores[:, :whole].reshape(len(scores), group, -1).min(axis=1)
    return np.partition(scores, width - 1, axis=1)[:, width - 1]
