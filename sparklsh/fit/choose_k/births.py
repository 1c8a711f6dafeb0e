"""Opening components: rows ask on the executors, and the driver thins the requests."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from sparklsh.arrays import Array, group_means
from sparklsh.assign.queries import NEW, Assignment
from sparklsh.assign.task import ExtraStatistics
from sparklsh.fit.choose_k.evidence import FEW_ROWS, Prior
from sparklsh.fit.kmeans.far import far_groups
from sparklsh.fit.kmeans.requests import POOL_VALUES, leaders, requests
from sparklsh.fit.mixture.renumbering import Renumbering, appended
from sparklsh.model.families import Components
from sparklsh.model.families.base import LOG_2PI
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.training import Training
from sparklsh.search.nearest import nearest

_DECISIVE_NATS = 5.0  # odds of 150 to 1


@dataclass(frozen=True, eq=False)
class BirthRequests(ExtraStatistics):
    """Rows ask for a new component with the Dirichlet process's probability."""

    centre: Array  # (d,) with `variances`, the prior predictive density of a new component
    variances: Array
    log_odds: float  # log(alpha / n)
    salt: int

    @classmethod
    def around(cls, components: Components, prior: Prior, salt: int) -> "BirthRequests":
        centre = components.weights @ components.means
        variances = components.weights @ (components.variances() + (components.means - centre) ** 2)
        return cls(centre, 2 * variances, np.log(prior.alpha / prior.rows), salt)

    def result_bytes(self, components: Components) -> int:
        return POOL_VALUES

    def log_new(self, rows: Array) -> Array:
        distances = np.square(rows - self.centre.astype(rows.dtype)) @ (1 / self.variances)
        return self.log_odds - 0.5 * (distances + (np.log(self.variances) + LOG_2PI).sum())

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        assert found.log_density is not None
        asking = np.flatnonzero(found.labels == NEW)
        merits = self.log_new(block.rows[asking]) - found.log_density[asking]
        return requests(block, asking, merits, self.salt)


def dirichlet_births(
    components: Components, pool: SumsByKey, total_weight: float
) -> tuple[Array, Array]:
    """Weights and means for groups of requests that together are decisive, strongest first."""
    assert pool.payload is not None
    if not len(pool.keys):
        return np.empty(0), components.means[:0]
    # Two rows of one typical component are almost always closer than this.
    variance = float(components.weights @ components.variances().mean(axis=1))
    centres = leaders(pool.payload, 2 * variance * chdtri(components.dimension, 1e-3))
    labels = nearest(pool.payload, centres)[0]
    weights, means = group_means(pool.payload, pool.sums[:, 0], labels, len(centres))
    merits = np.bincount(labels, np.maximum(pool.sums[:, 1], 0), len(centres))
    # One or two stray rows must be far more unlikely than that.
    merits = np.where(np.bincount(labels, minlength=len(centres)) < FEW_ROWS, merits / 10, merits)
    order = np.argsort(-merits, kind="stable")[: np.count_nonzero(merits > _DECISIVE_NATS)]
    return weights[order] / total_weight, means[order]


def far_births(
    training: Training, components: Components, pool: SumsByKey | None
) -> tuple[Renumbering, bool]:
    """Groups far outside every cluster, which gain more likelihood than a cluster costs.

    Also whether maxK left some of them out.
    """
    groups, census = far_groups(components, pool, tight=True), training.census
    nats = groups.gains * census.distinct / census.weight
    nats *= census.dimension / (2 * components.typical_cost)
    price = Prior.of(training).price(census.distinct)
    wanted = np.flatnonzero((groups.sizes > FEW_ROWS) & (nats > price))
    taken = wanted[: max(0, training.most_components - components.k)]
    renumbering = born(components, groups.weights[taken] / census.weight, groups.means[taken])
    return renumbering, len(taken) < len(wanted)


def born(components: Components, weights: Array, means: Array) -> Renumbering:
    if not len(means):
        return Renumbering.none(components)
    covariances = np.repeat(components.typical_covariance()[None], len(means), axis=0)
    return appended(components, weights, means, covariances)
