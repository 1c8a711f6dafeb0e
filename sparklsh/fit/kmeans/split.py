"""Move a centre that is hardly needed to take half of a wide cluster, as faiss's e-means does."""

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.far import without_twins
from sparklsh.fit.kmeans.schedule import KMeansStep
from sparklsh.model.rows.folds import WHOLE

_HARDLY_NEEDED = 0.3  # A centre may move if its loss is under this share of the median loss.
# A split cluster's loss is capped at this times its gain: twice what Gaussian halves would lose.
_HALVES_LOSS = 8
# Under a bound, the cheapest of this many of the smallest clusters moves. The very smallest are
# often tight and far from the rest, and moving those costs text embeddings about 1%.
_SMALL_FOR_EACH_MOVE = 3


def choose(
    averages: Averages, means: Array, step: KMeansStep, max_size_ratio: float | None
) -> tuple[Array, Array]:
    """Return (m,) centres that should move, and the (m,) clusters that they should split."""
    masses, losses, gains = averages.masses, averages.removal_costs, averages.gains
    if not step.may_split:
        # Only empty centres move, and only a whole pass can show that one is empty.
        is_empty = (masses == 0) & (averages.peak_losses == 0) & (step.part == WHOLE)
        return _paired(np.flatnonzero(is_empty), np.zeros(len(means)), gains)

    if max_size_ratio:
        # Small clusters leave to split those that are too large, if each half would be larger.
        is_too_large = (masses > max_size_ratio * masses.mean()) & (gains > 0)
        wanted = np.count_nonzero(is_too_large)
        small = np.argsort(masses, kind="stable")[: _SMALL_FOR_EACH_MOVE * wanted]
        small = small[masses[small] < masses.mean()]
        candidates = without_twins(_cheapest_first(small, losses)[:wanted], losses, masses, means)
        return _paired(candidates, losses=masses, gains=np.where(is_too_large, masses / 2, 0))

    cheap = np.flatnonzero(losses <= _HARDLY_NEEDED * np.median(losses))
    candidates = without_twins(_cheapest_first(cheap, losses), losses, masses, means)
    return _paired(candidates, losses, gains)


def _cheapest_first(centres: Array, losses: Array) -> Array:
    return centres[np.argsort(losses[centres], kind="stable")]


def _paired(candidates: Array, losses: Array, gains: Array) -> tuple[Array, Array]:
    """Pair the candidates, in order, with the best clusters to split. Keep the pairs that pay."""
    if not len(candidates):
        return candidates, candidates
    gains = gains.copy()
    gains[candidates] = 0
    best = np.argsort(-gains, kind="stable")[: len(candidates)]
    pays = gains[best] > losses[candidates]
    return candidates[pays], best[pays]


def apply(averages: Averages, means: Array, moved: Array, halved: Array) -> None:
    """Put each moved centre and its halved one at the means of the two halves, in place."""
    # Each half's mean lies sqrt(gain / mass) from the cluster's, along the axis.
    axes = averages.axes[halved].astype(means.dtype)
    lengths = np.sqrt(averages.gains[halved] / averages.masses[halved] / squared_norms(axes))
    offsets = axes * lengths[:, None]
    means[moved] = means[halved] + offsets
    means[halved] -= offsets

    averages.axes[moved] = averages.axes[halved]
    averages.peak_losses[moved] = averages.peak_losses[halved] = 0
    # Each half now has the other close by. With the old loss, a needless half would stay for long.
    averages.losses[halved] = np.minimum(
        averages.losses[halved], _HALVES_LOSS * averages.gains[halved]
    )
    sums = averages.masses, averages.costs, averages.losses, averages.widths, averages.axis_units
    for average in sums:
        average[moved] = average[halved] = average[halved] / 2
    averages.restart_plain_means(np.concatenate([moved, halved]), means)
