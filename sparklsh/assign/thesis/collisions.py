"""The `collisions` sampler (thesis section 3.1): densities estimated from hash collisions."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, spans, with_ones
from sparklsh.assign.queries import Assignment, Query, Sampler, concatenate
from sparklsh.assign.thesis.reference import check_hash_size, reach
from sparklsh.assign.thesis.rejection import sample_by_rejection
from sparklsh.model.families import Components, Summable
from sparklsh.model.families.full import centred_maps
from sparklsh.search.hashing.stable import StableHash, collision_distance, collision_probability


@dataclass(frozen=True, eq=False)
class CollisionSampler(Sampler):
    components: Components
    hashes: Array  # (k, m, d + 1): x collides with the mean where floor(hash . [x, 1]) is zero
    log_estimates: Array  # (m + 1,) the thesis's log p' for each number of collisions
    log_scales: Array  # (k,) what turns p' into an estimate of the joint

    name = "collisions"

    @classmethod
    def build(
        cls, components: Components, alpha: float, rng: np.random.Generator
    ) -> "CollisionSampler":
        assert isinstance(components, Summable)
        k, dimension = components.means.shape
        limit = reach("collisions", k, dimension, alpha)
        count = int(np.ceil(limit**3))
        check_hash_size("collisions", 8.0 * k * count * (dimension + 1))
        # One more coordinate holds the normalising factor, measured against the largest.
        normalisers = -0.5 * components.log_determinants()
        lifts = np.sqrt(normalisers.max() - normalisers)
        embed = np.zeros((k, dimension + 1, dimension + 1))
        embed[:, :-1] = centred_maps(components.whiteners(), components.means)
        embed[:, -1, -1] = -lifts
        functions = StableHash.draw(dimension + 1, k * count, limit**0.5, rng)
        hashes = functions.directions.T.reshape(k, count, -1) @ embed
        hashes[:, :, -1] += functions.offsets.reshape(k, count)
        shares = np.arange(count + 1) / count
        resolved = shares >= (1 - 0.5 / limit) * collision_probability(1.0)
        log_estimates = 1 - limit * np.where(resolved, collision_distance(shares) ** 2, 1)
        return cls(components, hashes, log_estimates, components.log_peaks + lifts**2)

    def assign(self, query: Query) -> Assignment:
        step = max(128, (1 << 20) // self.components.k)
        return concatenate([self._assign(query.take(s)) for s in spans(len(query.rows), step)])

    def _assign(self, query: Query) -> Assignment:
        collisions = np.empty((self.components.k, len(query.rows)), np.intp)
        for span in spans(len(query.rows), 64):
            tile = with_ones(query.rows[span].astype(np.float64))
            for component, hashes in enumerate(self.hashes):
                cells = tile @ hashes.T
                collisions[component, span] = ((cells >= 0) & (cells < 1)).sum(axis=1)
        estimates = self.log_estimates[collisions] + self.log_scales[:, None]
        return sample_by_rejection(self.components, query, estimates)
