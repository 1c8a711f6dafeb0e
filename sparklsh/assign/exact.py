"""In the `exact` sampler, every row meets every candidate, in dense matrix products."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.assign.decide import decide
from sparklsh.assign.queries import NEW, Assignment, Query, Sampler, concatenate
from sparklsh.model.families import Components

_TILE_SCORES = 1 << 18  # this many stay in cache
_LEAST_TILE_ROWS = 256  # with fewer, reading the components takes longer than scoring them
# A row is an outlier beyond this many times the squared distance of its cluster's own rows.
# Shortlists seldom miss for nearer rows.
OUTLIER_RATIO = 2.0


@dataclass(frozen=True, eq=False)
class ExactSampler(Sampler):
    components: Components

    name = "exact"

    def assign(self, query: Query, among: Array | None = None) -> Assignment:
        """Choose among all components, or only those listed in ascending order."""
        count = self.components.k if among is None else len(among)
        if query.mode == "nearest":
            search = self.components.search
            found = Assignment.of(search.ranked(query.rows, query.ranks, among), search.prices)
            places = found.labels if among is None else np.searchsorted(among, found.labels)
            found.usage = np.bincount(places, minlength=count)
            return found
        tile_rows = max(_LEAST_TILE_ROWS, _TILE_SCORES // count)
        tiles = map(query.take, spans(len(query.rows), tile_rows))
        parts = [decide(self.components.log_joint(tile.rows, among), tile) for tile in tiles]
        whole = concatenate(parts)
        whole.usage = np.sum([part.usage for part in parts if part.usage is not None], axis=0)
        if among is not None:
            whole.labels = np.where(whole.labels == NEW, NEW, among[whole.labels])
            if whole.responsibilities is not None:
                whole.responsibilities.members = among[whole.responsibilities.members]
        return whole


def confirm_births(components: Components, query: Query, found: Assignment) -> None:
    """Ask all components about the rows labelled NEW: theirs may only have been missed."""
    reassign_exactly(components, query, found, np.flatnonzero(found.labels == NEW))


def is_far(components: Components, labels: Array, log_joint: Array) -> Array:
    """Tell which rows are much farther from their components, by Mahalanobis, than those expect."""
    return 2 * (components.log_peaks[labels] - log_joint) > OUTLIER_RATIO * components.dimension


def reassign_exactly(components: Components, query: Query, found: Assignment, rows: Array) -> None:
    """Replace the answers at these positions by those of all components."""
    if len(rows):
        found.overwrite(rows, ExactSampler(components).assign(query.take(rows)))
