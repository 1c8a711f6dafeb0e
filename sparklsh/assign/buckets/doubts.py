"""Which rows a bucket's shortlist cannot be trusted with.

Lists are planned on rows like the fit's. The tests here need only the row and the model.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms
from sparklsh.assign.exact import FAR, is_far
from sparklsh.assign.queries import NEW, Assignment
from sparklsh.model.families import Components

_CHUNK_SCORES = 1 << 21  # that are held at once
_FLAT_DIMENSIONS = 4  # up to here, a row often lies right between its anchor and its centre


@dataclass(frozen=True, eq=False)
class Doubts:
    anchors: Array  # (buckets, d)
    clearances: Array  # (buckets,) an anchor's least squared distance plus price, off its list

    @classmethod
    def of(cls, components: Components, anchors: Array, starts: Array, members: Array) -> Self:
        """Bucket b lists `members[starts[b]:starts[b + 1]]`."""
        table, clearances = components.search.table(anchors.dtype), np.empty(len(anchors))
        for span in spans(len(anchors), max(32, _CHUNK_SCORES // components.k)):
            scores = anchors[span] @ table[:, :-1].T
            scores += table[:, -1]
            edges = starts[span.start : span.stop + 1]
            buckets = np.repeat(np.arange(len(scores)), np.diff(edges))
            scores[buckets, members[edges[0] : edges[-1]]] = np.inf
            clearances[span] = 2 * scores.min(axis=1) + squared_norms(anchors[span])
        return cls(anchors, clearances)

    def rows(self, components: Components, rows: Array, keys: Array, found: Assignment) -> Array:
        """Return the positions of the rows whose answer an unlisted component may well beat.

        Such a row is far from its cluster, or near the rim of the ball that its list covers.
        """
        outward = squared_norms(rows - self.anchors.astype(rows.dtype)[keys]).astype(np.float64)
        clearances = self.clearances[keys]
        if found.log_density is None:
            assert found.nearest is not None
            assert found.costs is not None
            onward = found.nearest.scores[:, 0].astype(np.float64)
            # By the triangle inequality, nothing unlisted can be nearer to the other rows.
            is_open = np.sqrt(outward) + np.sqrt(np.abs(onward)) > np.sqrt(np.abs(clearances))
            is_strange = is_open & (found.costs > FAR * components.typical_cost)
        else:
            onward = squared_norms(rows - components.means[found.labels])
            is_strange = is_far(components, found.labels, found.log_density)
        # How far from the anchor a rival may lie, by the law of cosines. In many dimensions, the
        # step from the anchor to the row is at about a right angle to the step on to the rival.
        cosine = min(1, _FLAT_DIMENSIONS / components.dimension) ** 2
        reach = outward + onward + 2 * cosine * np.sqrt(outward) * np.sqrt(np.abs(onward))
        return np.flatnonzero((is_strange | (reach > clearances)) & (found.labels != NEW))
