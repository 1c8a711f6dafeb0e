"""Keep what the steps of a pass have seen, so that a fit can end without reading the rows again."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.result import PassResult
from sparklsh.fit.kmeans.far import FarMoves, FarRows, Groups
from sparklsh.model.rows.sums_by_key import SumsByKey

_AMPLE_HALF = 8  # Even a random cut through 16 rows leaves a side empty only once in 30,000 times.


@dataclass(eq=False)
class LastPass:
    """Counts each cluster's rows over a pass, and gathers the far rows of all its steps.

    The centres move meanwhile, so the counts only estimate what the final centres will get.
    """

    sizes: Array  # (k,) rows; a split shares them between its halves
    masses: Array  # (k,) their weight
    has_rows: Array  # (k,) whether a centre has got any row since it last moved or was split
    twins: Array  # (k,) the other half of a centre's latest split, or else the centre itself
    share: float = 0.0  # of the table, so far
    far_rows: list[SumsByKey] = field(default_factory=list)

    @classmethod
    def start(cls, k: int) -> "LastPass":
        return cls(np.zeros(k), np.zeros(k), np.zeros(k, bool), np.arange(k))

    @property
    def is_whole(self) -> bool:
        """Say whether the steps have read all rows."""
        return round(self.share, 9) == 1

    @property
    def unproven(self) -> Array:
        """Return the centres that the pass gives too little reason to expect a row of."""
        is_doubtful = ~self.has_rows & (self.sizes < _AMPLE_HALF)
        # Of two doubtful halves, one is sure of the earlier rows once the other has left.
        own, twins = np.arange(len(self.twins)), self.twins
        stays = is_doubtful[twins] & (twins[twins] == own) & (own < twins) & (self.sizes > 0)
        return np.flatnonzero(is_doubtful & ~stays)

    def add(self, result: PassResult, share: float) -> None:
        """Take in a step that read this share of the table."""
        self.sizes += result.sizes
        self.masses += result.masses
        self.has_rows |= result.sizes > 0
        self.share += share
        # A step that reads all rows sees every group of far rows for itself.
        if share < 1 and (far_rows := result.observed(FarRows)):
            self.far_rows.append(far_rows)

    def move_to_groups(self, moves: FarMoves, groups: Groups) -> None:
        self.sizes[moves.centres] = groups.sizes[moves.groups]
        self.masses[moves.centres] = groups.weights[moves.groups]
        self.has_rows[moves.centres] = True

    def split(self, moved: Array, halved: Array) -> None:
        for counts in (self.sizes, self.masses):
            counts[moved] = counts[halved] = counts[halved] / 2
        self.has_rows[moved] = self.has_rows[halved] = False
        self.twins[moved], self.twins[halved] = halved, moved
