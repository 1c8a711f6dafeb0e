"""The `exact` sampler: every row meets every candidate, in dense matrix products."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.components import Components
from sparklsh.samplers.base import NEW, Assignment, Query, concatenate
from sparklsh.samplers.decide import decide

_TILE_SCORES = 1 << 18


@dataclass(frozen=True, eq=False)
class ExactSampler:
    components: Components

    def assign(self, query: Query, among: Array | None = None) -> Assignment:
        """Choose among all components, or only those listed."""
        count = self.components.k if among is None else len(among)
        if query.mode == "nearest":
            found = self.components.search.find(query.rows, among)
            usage = np.bincount(found, minlength=count)
            return Assignment(found if among is None else among[found], usage=usage)
        tiles = map(query.take, spans(len(query.rows), max(128, _TILE_SCORES // count)))
        parts = [decide(self.components.log_joint(tile.rows, among), tile) for tile in tiles]
        whole = concatenate(parts)
        whole.usage = np.sum([part.usage for part in parts if part.usage is not None], axis=0)
        if among is not None:
            whole.labels = np.where(whole.labels == NEW, NEW, among[whole.labels])
            if whole.shares is not None:
                whole.shares.members = among[whole.shares.members]
        return whole
