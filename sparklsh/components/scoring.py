"""Exact log joints of chosen (row, component) pairs."""

import numpy as np

from sparklsh.arrays import Array, aligned_empty, fresh, order_by, spans
from sparklsh.components import Components, Full

_CHUNK_VALUES = 3 << 15


def pair_log_joint(components: Components, padded: Array, members: Array, picks: Array) -> Array:
    """The log joint of each row `picks[i]` under `members[i]`; `padded` is `with_ones(rows)`."""
    order, values = order_by(members), np.empty(len(members))
    values[order] = sorted_log_joint(components, padded, members[order], picks[order])
    return values


def sorted_log_joint(components: Components, padded: Array, members: Array, picks: Array) -> Array:
    """The same for ascending `members`, in the rows' float type."""
    halves = np.empty(len(members), fresh(padded.dtype))
    step = max(256, _CHUNK_VALUES // padded.shape[1])
    if isinstance(components, Full):
        _half_distances(components.right_maps(padded.dtype), padded, members, picks, step, halves)
    else:
        variances = components.variances()
        for span in spans(len(members), step):
            gaps = padded[picks[span], :-1] - components.means[members[span]]
            halves[span] = 0.5 * (gaps * gaps / variances[members[span]]).sum(axis=1)
    return np.subtract(components.log_peaks.astype(halves.dtype).take(members), halves, out=halves)


def _half_distances(
    maps: Array, padded: Array, members: Array, picks: Array, step: int, out: Array
) -> None:
    """One product for each component's run of pairs, in chunks that stay in cache."""
    ones = np.ones(maps.shape[2], maps.dtype)
    whitened = aligned_empty((min(step, len(members)), len(ones)), maps.dtype)
    begins = np.ones(len(members) + 1, bool)
    np.not_equal(members[1:], members[:-1], out=begins[1:-1])
    begins[::step] = True
    edges = begins.nonzero()[0]
    lows = edges[:-1] % step
    pieces = zip(
        lows.tolist(), (lows + np.diff(edges)).tolist(), members[edges[:-1]].tolist(), strict=True
    )
    for span in spans(len(members), step):
        rows = padded.take(picks[span], axis=0)
        for low, high, member in pieces:
            rows[low:high].dot(maps[member], whitened[low:high])
            if high == len(rows):
                break
        filled = whitened[: len(rows)]
        np.square(filled, filled).dot(ones, out[span])
