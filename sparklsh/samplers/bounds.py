"""The `bounds` sampler: rejection from projections that can never overstate a distance."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import spans
from sparklsh.components import Components
from sparklsh.samplers.base import Assignment, Query, concatenate
from sparklsh.samplers.decide import decide_sparse
from sparklsh.samplers.rejection import sample_by_rejection
from sparklsh.samplers.screen import Screen

_TILE_SCORES = 1 << 21
# Bounds within this many nats of a row's best exact value are made exact before sampling, since
# they would mostly be proposed and rejected. Without sampling the rest are dropped, so there the
# margin is the accuracy.
_SAMPLING_MARGIN = 3.0
_POSTERIOR_MARGIN = 12.0


@dataclass(frozen=True, eq=False)
class BoundsSampler:
    components: Components
    screen: Screen

    def assign(self, query: Query) -> Assignment:
        step = max(128, _TILE_SCORES // self.components.k)
        return concatenate([self._assign(query.take(s)) for s in spans(len(query.rows), step)])

    def _assign(self, query: Query) -> Assignment:
        everything = [(slice(0, len(query.rows)), np.arange(self.components.k))]
        margin = _SAMPLING_MARGIN if query.mode == "sample" else _POSTERIOR_MARGIN
        pairs, (bounds,) = self.screen.survivors(self.components, query.rows, everything, margin)
        if query.mode != "sample":
            return decide_sparse(pairs.rows, pairs.members, pairs.values, query)
        known = np.zeros(bounds.shape, bool)
        bounds[pairs.members, pairs.rows], known[pairs.members, pairs.rows] = pairs.values, True
        return sample_by_rejection(self.components, query, bounds, known)
