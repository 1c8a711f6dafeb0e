"""Find the rows that their bucket's shortlist may not cover.

Lists are planned on rows like the fit's. The tests here need only the row and the model, so they
hold for any row.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms
from sparklsh.assign.exact import OUTLIER_RATIO, is_far
from sparklsh.assign.queries import NEW, Assignment
from sparklsh.model.families import Components

_CHUNK_SCORES = 1 << 21  # this many are held at once
_FLAT_DIMENSIONS = 4  # up to here, a row often lies right between its centroid and its centre


@dataclass(frozen=True, eq=False)
class Coverage:
    """Holds the ball around each bucket's coarse centroid within which all means are listed."""

    centroids: Array  # (buckets, d)
    clearances: Array  # (buckets,) squared distance, plus price, to the nearest unlisted mean

    @classmethod
    def of(cls, components: Components, centroids: Array, starts: Array, members: Array) -> Self:
        """Measure the balls, given that bucket b lists `members[starts[b]:starts[b + 1]]`."""
        table = components.search.table(centroids.dtype)
        clearances = np.empty(len(centroids))
        for span in spans(len(centroids), max(32, _CHUNK_SCORES // components.k)):
            scores = centroids[span] @ table[:, :-1].T
            scores += table[:, -1]
            edges = starts[span.start : span.stop + 1]
            buckets = np.repeat(np.arange(len(scores)), np.diff(edges))
            scores[buckets, members[edges[0] : edges[-1]]] = np.inf
            clearances[span] = 2 * scores.min(axis=1) + squared_norms(centroids[span])
        return cls(centroids, clearances)

    def uncovered(
        self, components: Components, rows: Array, keys: Array, found: Assignment
    ) -> Array:
        """Return the positions of the rows whose answer an unlisted component may well beat.

        Such a row is far from its cluster, or near the rim of the ball that its list covers.
        """
        centroids = self.centroids.astype(rows.dtype)[keys]
        to_centroid = squared_norms(rows - centroids).astype(np.float64)
        clearances = self.clearances[keys]
        if found.log_density is None:
            assert found.nearest is not None
            assert found.costs is not None
            to_mean = found.nearest.scores[:, 0].astype(np.float64)
            # By the triangle inequality, nothing unlisted can be nearer to the other rows.
            longest = np.sqrt(to_centroid) + np.sqrt(np.abs(to_mean))
            is_open = longest > np.sqrt(np.abs(clearances))
            is_outlier = is_open & (found.costs > OUTLIER_RATIO * components.typical_cost)
        else:
            to_mean = squared_norms(rows - components.means[found.labels])
            is_outlier = is_far(components, found.labels, found.log_density)
        # The law of cosines says how far from the centroid a better mean may lie. In many
        # dimensions, the way out to the row is at about a right angle to the way on to that mean.
        cosine = min(1, _FLAT_DIMENSIONS / components.dimension) ** 2
        cross_term = 2 * cosine * np.sqrt(to_centroid) * np.sqrt(np.abs(to_mean))
        farthest = to_centroid + to_mean + cross_term
        return np.flatnonzero((is_outlier | (farthest > clearances)) & (found.labels != NEW))
