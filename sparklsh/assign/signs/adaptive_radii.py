"""Give a range search radii that hold a mixture's recall, whatever kind of row it is.

A component's *spherical* density is that of a sphere with its weight, mean and mean variance, so it
follows from the distance alone. Its shape adds a *gain* to that. The gains on a row's own shortlist
show how large those are for this row, so nothing here relies on rows like the fit's.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from sparklsh.arrays import Array
from sparklsh.model.families import Components
from sparklsh.model.families.base import LOG_2PI

_DISTANCES = np.append(0, np.geomspace(0.01, 10, 100))  # squared, in multiples of the typical one
_CAUTION = 1.7  # widens the normal quantile: a list is a small sample, and gains have a long tail


@dataclass(frozen=True, eq=False)
class AdaptiveRadii:
    """Holds the components' spherical densities."""

    variances: Array  # (k,)
    peaks: Array  # (k,) the spherical log joints at the means
    distances: Array  # (m,) some squared distances, ascending
    ceilings: Array  # (m,) the highest spherical log joint of any component that is so far away
    target: float  # the recall

    @classmethod
    def of(cls, components: Components, target: float) -> Self:
        variances = components.mean_variances().astype(np.float64)
        normalisers = components.dimension * (LOG_2PI + np.log(variances))
        peaks = np.log(np.maximum(components.weights, 1e-300)) - normalisers / 2
        distances = _DISTANCES * components.typical_cost
        ceilings = np.array([(peaks - each / (2 * variances)).max() for each in distances])
        return cls(variances, peaks, distances, ceilings, target)

    def bars(self, labels: Array, scores: Array, log_joint: Array) -> Array:
        """Return the (n,) spherical log joints above which a component may matter to each row.

        The arguments are the (n, length) arrays of a `Shortlist`. A bar is infinite if nothing
        beyond the row's list can reach it.
        """
        is_listed = labels >= 0
        distances = np.where(is_listed, scores, 0)
        spherical = self.peaks[labels] - distances / (2 * self.variances[labels])
        # The best is left out, since a row's own component has a gain that no other comes near.
        is_sampled = is_listed.copy()
        is_sampled[np.arange(len(labels)), log_joint.argmax(axis=1)] = False
        counts = np.maximum(is_sampled.sum(axis=1), 1)
        gains = np.where(is_sampled, log_joint - spherical, 0)
        means = gains.sum(axis=1) / counts
        deviations = np.sqrt(((gains - means[:, None]) ** 2).sum(axis=1, where=is_sampled) / counts)
        most_gain = means + _CAUTION * max(ndtri(self.target), 0) * deviations
        # A component matters if its joint may be over (1 - target) times the best.
        bars = log_joint.max(axis=1) - most_gain + np.log(1 - self.target)
        # The ceiling is convex, so interpolation never understates it.
        ceilings = np.interp(distances.max(axis=1), self.distances, self.ceilings)
        return np.where(ceilings > bars, bars, np.inf)

    def radii(self, bars: Array, among: slice, dtype: np.dtype) -> Array:
        """Return the (m, n) squared distances within which these components reach these bars."""
        radii = self.peaks[among, None].astype(dtype) - bars.astype(dtype)
        radii *= 2 * self.variances[among, None].astype(dtype)
        return radii
