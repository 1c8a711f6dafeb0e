"""The statistics and the update of the low-rank family.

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

# Of the dimensions left over: with so many rows, half of what the directions show is chance.
_CHANCE_ROWS = 0.5
_TILE_VALUES = 1 << 18  # stay in cache
_JITTER = 1e-6  # of the trace, so that Q C Q' can be factorised though the rows span less


def statistics_for(components: Components, table: Array | None = None) -> Statistics:
    kind = SketchStatistics if isinstance(components, LowRank) else Statistics
    return kind(components, table)


class SketchStatistics(Statistics):
    """In place of a spread: the sum of Q r r' over residuals r, and under it that of r'r."""

    reference: LowRank

    def add(self, rows: Array, members: Array, weights: Array, picks: Array) -> None:
        reference, order = self.reference, order_by(members)
        members, weights, picks = members[order].astype(np.intp), weights[order], picks[order]
        narrow = rows.dtype == reference.covariances.dtype == np.float32
        if narrow and reference.dimension >= TILE and (kernel := tuned("densities")):
            given = (
                np.ascontiguousarray(rows),
                members,
                picks,
                reference.means,
                reference.covariances,
            )
            kernel.add_sketches(*given, weights, self.table)
            return
        for member, run in runs(members):
            residuals = rows[picks[run]] - reference.means[member].astype(np.float64)
            weighted = residuals * weights[run, None]
            sums = self.table[member, 1:].reshape(-1, reference.dimension)
            self.table[member, 0] += weights[run].sum()
            sums[0] += weighted.sum(axis=0)
            sums[1:-1] += (residuals @ reference.directions[member].T).T @ weighted
            sums[-1, 0] += np.vdot(weighted, residuals)

    def moments(self) -> Moments:
        reference = self.reference
        sums = self.table[:, 1:].reshape(reference.k, -1, reference.dimension)
        shifts = sums[:, 0] / np.where(self.counts > 0, self.counts, 1)[:, None]
        counts = self.counts.astype(np.float64)
        return Sketches(reference, counts, reference.means + shifts, sums[:, 1:], shifts)


@dataclass(frozen=True, eq=False)
class Sketches(Moments):
    """`spreads` are the pass's sums as they came."""

    reference: LowRank
    shifts: Array  # (k, d) from the reference's means to those of the step's rows

    def blurred(self, blur: Array) -> "Sketches":
        """The shared shape has the blur."""
        return self

    def estimated(self, rows: Array, floor: float, shape_rows: Array | float) -> LowRank:
        reference = self.reference
        dimension, rank = reference.dimension, reference.rank
        read = np.where(self.counts > 0, self.counts, 1)
        seen = (
            np.maximum(self.covariances[:, -1, 0] / read - squared_norms(self.shifts), 0)
            / dimension
        )
        # The typical size counts as one row at most, and no direction as `shape_rows` or more.
        pull = np.minimum(shape_rows, 1)
        sizes = (rows * seen + pull * np.average(seen, weights=read)) / (rows + pull)
        trust = rows / (rows + shape_rows + _CHANCE_ROWS * (dimension - 1 - rank))
        traces = dimension * sizes
        jitters = _JITTER * traces + floor
        covariances, values = np.empty(reference.covariances.shape), np.empty((reference.k, rank))

        def estimate(span: slice) -> None:
            # Q C is made of the sums, of Q times the outer product of the shift, and of Q.
            directions, shifts = reference.directions[span], self.shifts[span]
            products = self.covariances[span, :-1] / read[span, None, None]
            products -= directions @ shifts[:, :, None] * shifts[:, None]
            products += directions * jitters[span, None, None]
            covariances[span, :-1], values[span] = _nystrom(directions, products, jitters[span])

        in_threads(estimate, spans(reference.k, _TILE_VALUES // covariances[0].size))
        # Only now are they pulled toward a round shape, which would have held the directions back.
        values = sizes[:, None] + trust[:, None] * (values - seen[:, None])
        rest = np.maximum((traces - values.sum(axis=1)) / (dimension - rank), floor)
        covariances[:, -1] = rest[:, None]
        covariances[:, -1, :rank] = np.maximum(values, rest[:, None])
        return LowRank(rows / rows.sum(), self.means, covariances)


def _nystrom(directions: Array, products: Array, jitters: Array) -> tuple[Array, Array]:
    """The widest directions of each covariance C and its variances there, from Q (C + jitter)."""
    inner, turns = np.linalg.eigh(products @ directions.transpose(0, 2, 1))
    inner = np.maximum(inner, jitters[:, None] / 2)
    # C is about F'F, for these factors F.
    factors = (turns / np.sqrt(inner)[:, None]).transpose(0, 2, 1) @ products
    values, turns = np.linalg.eigh(factors @ factors.transpose(0, 2, 1))
    values, turns = values[:, ::-1], turns[:, :, ::-1]
    turned = turns.transpose(0, 2, 1) @ factors
    return turned / np.linalg.norm(turned, axis=2, keepdims=True), values - jitters[:, None]
