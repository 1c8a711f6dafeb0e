"""From a pass's statistics to the next components."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.components import Components
from sparklsh.components.statistics import Statistics
from sparklsh.fitting.edits import Edit, without

_EMPTY_SHARE = 1e-12


def update_refilling(statistics: Statistics, floor: float, rng: np.random.Generator) -> Components:
    """Maximum likelihood at a fixed k: an empty component takes half of a costly one."""
    counts, (means, spreads) = statistics.counts.copy(), statistics.moments()
    empty = np.flatnonzero(counts <= 0)
    if len(empty):
        variances = _mean_variances(spreads)
        donors = np.argsort(-counts * variances, kind="stable")[: len(empty)]
        donors = donors[variances[donors] > floor * 1e-6]
        filled = empty[: len(donors)]
        steps = rng.standard_normal((len(donors), means.shape[1]))
        steps *= np.sqrt(variances[donors] / squared_norms(steps))[:, None] * 0.25
        means[filled], spreads[filled] = means[donors] + steps, spreads[donors]
        means[donors] -= steps
        counts[donors] /= 2
        counts[filled] = counts[donors]
    counts = np.maximum(counts, _EMPTY_SHARE * counts.sum())
    return statistics.family.constrained(counts, means, spreads, floor)


def update_pruning(statistics: Statistics, floor: float, rows: float, shape_rows: float) -> Edit:
    """Where k is inferred from `rows` rows: drop what holds under half a row; shrink the rest."""
    counts = statistics.counts * (rows / statistics.counts.sum())
    means, spreads = statistics.moments()
    edit = without(
        statistics.family(counts, means, spreads), np.flatnonzero(counts < min(0.5, counts.max()))
    )
    alive = edit.components
    components = alive.constrained(alive.weights, alive.means, alive.spreads, floor)
    return replace(edit, components=components.shrunk(components.weights * rows, shape_rows))


def on_sphere(components: Components) -> Components:
    """Cosine k-means keeps its centres at length one."""
    lengths = np.sqrt(squared_norms(components.means))
    means = components.means / np.where(lengths > 0, lengths, 1)[:, None]
    means[lengths == 0, 0] = 1
    return replace(components, means=means)


def _mean_variances(spreads: Array) -> Array:
    diagonals = np.einsum("kii->ki", spreads) if spreads.ndim == 3 else spreads
    return diagonals.reshape(len(spreads), -1).mean(axis=1)
