"""Ranking components for each bucket, a few buckets at a time."""

from collections.abc import Iterator

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms, with_ones
from sparklsh.components import Components
from sparklsh.samplers.buckets import Shortlists, split_codes

_CHUNK_SCORES = 1 << 21
# A component that is far from every anchor still serves rows on some bucket's rim, so this share
# of its distance to its closest anchor is forgiven.
_FORGIVEN = 0.8


class Ranking:
    def __init__(self, anchors: Array, components: Components, dtype: np.dtype) -> None:
        # The product of a row of each is half the squared distance.
        self._anchors = np.column_stack([with_ones(anchors), squared_norms(anchors) / 2]).astype(
            dtype
        )
        self._centres = with_ones(components.search.table(dtype))
        least = np.full(components.k, np.inf, dtype)
        for _, scores in self._chunks():
            np.minimum(least, scores.min(axis=0), out=least)
        self._centres[:, -2] -= _FORGIVEN * least

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        step = max(128, _CHUNK_SCORES // len(self._centres))
        buffer = np.empty((min(step, len(self._anchors)), len(self._centres)), self._centres.dtype)
        for span in spans(len(self._anchors), step):
            anchors = self._anchors[span]
            yield span, np.matmul(anchors, self._centres.T, out=buffer[: len(anchors)])

    def ranks(self, codes: Array) -> Array:
        """For sorted pair codes, the shortest list in which the bucket has the component."""
        buckets, members = split_codes(codes)
        ranks = np.empty(len(codes), np.int64)
        for span, scores in self._chunks():
            for pair in range(*np.searchsorted(buckets, [span.start, span.stop])):
                row = scores[buckets[pair] - span.start]
                ranks[pair] = np.count_nonzero(row <= row[members[pair]])
        return ranks

    def shortlists(self, width: int, kept: Array) -> Shortlists:
        """Each bucket's `width` best components, and those of the sorted pair codes `kept`."""
        buckets, members = split_codes(kept)
        k, codes = len(self._centres), []
        for span, scores in self._chunks():
            listed = scores <= np.partition(scores, width - 1, axis=1)[:, width - 1, None]
            pairs = slice(*np.searchsorted(buckets, [span.start, span.stop]))
            listed[buckets[pairs] - span.start, members[pairs]] = True
            codes.append(np.flatnonzero(listed) + span.start * k)
        flat = np.concatenate(codes)
        starts = np.searchsorted(flat, np.arange(len(self._anchors) + 1) * k)
        return Shortlists(starts, (flat % k).astype(np.int32))
