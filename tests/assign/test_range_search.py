"""The range search beyond a shortlist is checked against all pairs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from sparklsh.arrays import squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Query
from sparklsh.assign.signs.effort import required_effort
from sparklsh.assign.signs.planner import misses
from sparklsh.assign.signs.sampler import SignSampler, TunedSignIndex
from sparklsh.model.families import LowRank
from sparklsh.model.rows.blocks import Block

K, D = 120, 32


def needles():
    """Components so long that a row's own mean is seldom among its nearest; and their rows."""
    rng = np.random.default_rng(0)
    covariances = np.ones((K, 2, D))
    directions = rng.standard_normal((K, D))
    covariances[:, 0] = directions / np.sqrt(squared_norms(directions))[:, None]
    covariances[:, 1, 0] = 400
    components = LowRank(np.full(K, 1 / K), 0.6 * rng.standard_normal((K, D)), covariances)
    labels = rng.integers(0, K, 600)
    rows = components.means[labels] + rng.standard_normal((600, D))
    rows += 20 * rng.standard_normal((600, 1)) * covariances[labels, 0]
    return components, rows.astype(np.float32)


def listing_four(components):
    signs = TunedSignIndex.train(
        components.means.astype(np.float32), True, np.random.default_rng(0)
    )
    return replace(signs, probe_margin=1e6, length=4)


def densities(signs, components, rows):
    sampler = SignSampler.of(components, signs, rows.dtype, "soft")
    return sampler.assign(Query(rows, "soft")).log_density


def test_an_endless_range_counts_every_component_once(path):
    components, rows = needles()
    joint, signs = components.log_joint(rows.astype(np.float64)), listing_four(components)
    nearest = np.argsort(cdist(components.means, rows), axis=0)[:4]
    listed, whole = logsumexp(np.take_along_axis(joint, nearest, 0), 0), logsumexp(joint, 0)
    assert np.exp(listed - whole).mean() < 0.7
    np.testing.assert_allclose(densities(signs, components, rows), listed, atol=0.01)
    endless = replace(signs, shape_gain=1e9)
    np.testing.assert_allclose(densities(endless, components, rows), whole, atol=0.01)


@pytest.mark.parametrize("quantile", [0.3, 0.8])
def test_the_measured_effort_foretells_the_mass_that_a_range_search_finds(quantile):
    components, rows = needles()
    signs, exact = listing_four(components), ExactSampler(components).assign(Query(rows, "soft"))
    effort = required_effort(signs, components.astype(rows.dtype), Block.of(rows), exact)
    signs = replace(
        signs, shape_gain=float(np.quantile(effort.shape_gain[effort.length > 4], quantile))
    )
    found = np.exp(densities(signs, components, rows) - exact.log_density).mean()
    assert quantile - 0.03 < found < 0.99
    assert found == pytest.approx(1 - misses(signs, effort).mean(), abs=0.03)
