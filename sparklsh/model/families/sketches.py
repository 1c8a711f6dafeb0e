"""The sufficient statistics and the M step of the low-rank family.

With Q a component's directions and C its rows' covariance, a pass sums Q C and the trace of C.
That is one step of subspace iteration, and Nyström's formula gives the new directions from it.
"""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, in_threads, order_by, runs, spans, squared_norms
from sparklsh.model.families.base import Components
from sparklsh.model.families.low_rank import LowRank
from sparklsh.model.families.statistics import Moments, Statistics
from sparklsh.search.kernels import tuned
from sparklsh.search.kernels.layout import TILE

# Among many directions, some look wide by chance. With so many rows for each dimension beyond the
# rank, chance explains half of the directions' excess variance.
_CHANCE_ROWS = 0.5
_TILE_VALUES = 1 << 18  # so many values stay in cache
_JITTER = 1e-6  # times the trace is added to C, so that Q C Q' is invertible even for few rows


def statistics_for(components: Components, table: Array | None = None) -> Statistics:
    """Return the family's kind of statistics, either empty or around a table of sums."""
    kind = SketchStatistics if isinstance(components, LowRank) else Statistics
    return kind(components, table)


class SketchStatistics(Statistics):
    """Adds up each low-rank component's rows, in a table of shape (k, 1 + (rank + 2) d).

    A line holds the sums of w, of w r, of w Q r r' and of w r'r, for residuals r of weight w.
    """

    reference: LowRank

    def add(self, rows: Array, members: Array, weights: Array, picks: Array) -> None:
        reference = self.reference
        order = order_by(members)
        members, weights, picks = members[order].astype(np.intp), weights[order], picks[order]
        in_float32 = rows.dtype == reference.covariances.dtype == np.float32
        if in_float32 and reference.dimension >= TILE and (kernel := tuned("densities")):
            rows = np.ascontiguousarray(rows)
            kernel.add_sketches(
                rows, members, picks, reference.means, reference.covariances, weights, self.table
            )
            return
        for member, run in runs(members):
            residuals = rows[picks[run]] - reference.means[member].astype(np.float64)
            weighted = residuals * weights[run, None]
            sums = self.table[member, 1:].reshape(-1, reference.dimension)  # (rank + 2, d)
            self.table[member, 0] += weights[run].sum()
            sums[0] += weighted.sum(axis=0)
            sums[1:-1] += (residuals @ reference.directions[member].T).T @ weighted
            sums[-1, 0] += np.vdot(weighted, residuals)

    def moments(self) -> Moments:
        reference = self.reference
        sums = self.table[:, 1:].reshape(reference.k, -1, reference.dimension)
        shifts = sums[:, 0] / np.where(self.counts > 0, self.counts, 1)[:, None]
        counts = self.counts.astype(np.float64)
        return SketchMoments(reference, counts, reference.means + shifts, sums[:, 1:], shifts)


@dataclass(frozen=True, eq=False)
class SketchMoments(Moments):
    """Here `covariances` holds raw sums, as (k, rank + 1, d): of w Q r r', and under it w r'r."""

    reference: LowRank
    shifts: Array  # (k, d) from the reference's means to those of the step's rows

    def blurred(self, blur: Array) -> "SketchMoments":
        """Change nothing, since the whitening has the blur already."""
        return self

    def estimated(self, rows: Array, floor: float, shape_rows: Array | float) -> LowRank:
        reference = self.reference
        dimension, rank = reference.dimension, reference.rank
        counts = np.where(self.counts > 0, self.counts, 1)
        # (k,) trace(C) / d = (E[r'r] - |E[r]|^2) / d
        squares = self.covariances[:, -1, 0] / counts
        raw_sizes = np.maximum(squares - squared_norms(self.shifts), 0) / dimension
        # The average size acts as a prior, which is worth one row at most.
        prior = np.minimum(shape_rows, 1)
        sizes = (rows * raw_sizes + prior * np.average(raw_sizes, weights=counts)) / (rows + prior)
        traces = dimension * sizes
        jitters = _JITTER * traces + floor
        covariances = np.empty(reference.covariances.shape)
        values = np.empty((reference.k, rank))

        def find_directions(span: slice) -> None:
            # Q (C + jitter I) = E[Q r r'] - Q E[r] E[r]' + jitter Q
            directions, shifts = reference.directions[span], self.shifts[span]
            products = self.covariances[span, :-1] / counts[span, None, None]
            products -= directions @ shifts[:, :, None] * shifts[:, None]
            products += directions * jitters[span, None, None]
            covariances[span, :-1], values[span] = _nystrom(directions, products, jitters[span])

        in_threads(find_directions, spans(reference.k, _TILE_VALUES // covariances[0].size))
        # Shrink toward a sphere only now. Shrinking C itself would slow the subspace iteration.
        own = rows / (rows + shape_rows + _CHANCE_ROWS * (dimension - 1 - rank))
        values = sizes[:, None] + own[:, None] * (values - raw_sizes[:, None])
        noise = np.maximum((traces - values.sum(axis=1)) / (dimension - rank), floor)
        covariances[:, -1] = noise[:, None]
        covariances[:, -1, :rank] = np.maximum(values, noise[:, None])
        return LowRank(rows / rows.sum(), self.means, covariances)


def _nystrom(directions: Array, products: Array, jitters: Array) -> tuple[Array, Array]:
    """Estimate each covariance's (k, rank, d) leading eigenvectors and (k, rank) eigenvalues.

    `directions` Q and `products` Y = Q (C + jitter I) are (k, rank, d). Nyström's formula is
    C + jitter I = Y' (Y Q')^-1 Y, which is F'F for F = (Y Q')^-1/2 Y.
    """
    inner, rotations = np.linalg.eigh(products @ directions.transpose(0, 2, 1))  # Y Q'
    inner = np.maximum(inner, jitters[:, None] / 2)
    factors = (rotations / np.sqrt(inner)[:, None]).transpose(0, 2, 1) @ products  # F
    # The small F F' has the eigenvalues of F'F, and F' takes its eigenvectors to theirs.
    values, rotations = np.linalg.eigh(factors @ factors.transpose(0, 2, 1))
    values, rotations = values[:, ::-1], rotations[:, :, ::-1]
    vectors = rotations.transpose(0, 2, 1) @ factors
    return vectors / np.linalg.norm(vectors, axis=2, keepdims=True), values - jitters[:, None]
