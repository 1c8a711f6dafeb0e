"""Each sampler's draws against the posterior from SciPy; and each check against a biased twin."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from sparklsh.arrays import with_ones
from sparklsh.assign.buckets.bounds import BoundsSampler
from sparklsh.assign.buckets.sampler import BucketSampler, Shortlists
from sparklsh.assign.buckets.screen import Screen
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import NEW, Query
from sparklsh.assign.signs.sampler import SignSampler, TunedSignIndex
from sparklsh.assign.thesis import CollisionSampler, TableSampler
from sparklsh.errors import InputError
from sparklsh.model.families import FAMILIES, Centres, Full
from sparklsh.search.hashing.content import mix
from tests.helpers import blobs, fit_rows
from tests.model.test_low_rank import family


def mixture(k, d, spread, seed=0):
    rng = np.random.default_rng(seed)
    shapes = np.eye(d) + 0.4 / d * rng.standard_normal((k, d, d))
    return Full(
        rng.dirichlet(np.full(k, 5)),
        spread * rng.standard_normal((k, d)),
        shapes @ shapes.transpose(0, 2, 1),
    )


def centres(k=200, d=3, spread=4):
    full = mixture(k, d, spread)
    return Centres(full.weights, full.means, np.ones(k))


def log_joint(components, point):
    pairs = zip(components.means, components.covariance_matrices(), strict=True)
    return np.log(components.weights) + [
        stats.multivariate_normal(m, c).logpdf(point) for m, c in pairs
    ]


def draw_counts(samplers, point, each, new_share):
    """Observed counts, the new component last, and the probabilities that they should follow."""
    joint = log_joint(samplers[0].components, point)
    log_new = logsumexp(joint) + np.log(new_share / (1 - new_share)) if new_share else -np.inf
    counts = np.zeros(len(joint) + 1)
    for number, sampler in enumerate(samplers):
        draws = mix(np.arange(each, dtype=np.uint64) + np.uint64(number * each))
        asked = np.full(each, log_new) if new_share else None
        query = Query(np.tile(point, (each, 1)), "sample", draws, asked, np.zeros(each, int))
        labels = sampler.assign(query).labels
        counts += np.bincount(np.where(labels == NEW, len(joint), labels), minlength=len(counts))
    return counts, softmax(np.append(joint, log_new))


def chi_square(counts, probabilities):
    expected = probabilities * counts.sum()
    common = expected >= 10
    statistic = ((counts - expected)[common] ** 2 / expected[common]).sum()
    statistic += (counts - expected)[~common].sum() ** 2 / max(expected[~common].sum(), 1)
    assert common.sum() >= 5
    return stats.chi2.sf(statistic, common.sum())


def total_variation(counts, probabilities):
    return np.abs(counts / counts.sum() - probabilities).sum() / 2


def bounds_case(d):
    components = mixture(40, d, 3 / d**0.5)
    rows = np.random.default_rng(1).standard_normal((500, d))
    return components, Screen.build(components, rows, 1 / 9), rows


@pytest.mark.parametrize("d", [2, 64])
@pytest.mark.parametrize("new_share", [0, 0.2])
def test_exact_and_bounds_pass_chi_square(d, new_share):
    components, screen, rows = bounds_case(d)
    first_look = Shortlists(np.array([0, 3]), np.arange(3))
    for sampler in (
        ExactSampler(components),
        BoundsSampler(components, screen),
        BoundsSampler(components, replace(screen, centroids=rows[:1]), first_look),
    ):
        assert chi_square(*draw_counts([sampler], 0.5 * rows[0], 30_000, new_share)) > 0.001


@pytest.mark.parametrize("name", ["full", "lowrank", "diag", "spherical"])
def test_hashed_draws_pass_chi_square_and_fail_it_if_the_shortlist_is_cut(name):
    full, rng = mixture(200, 32, 0.7), np.random.default_rng(1)
    covariances = {
        "full": full.covariances,
        "diag": full.variances(),
        "spherical": full.mean_variances(),
    }
    covariances["lowrank"] = family(200, 32, 3).covariances
    components = FAMILIES[name](full.weights, full.means, covariances[name])
    point, dtype = np.zeros(32, np.float32), np.dtype(np.float32)
    signs = replace(
        TunedSignIndex.train(full.means.astype(dtype), True, rng),
        probe_margin=9.0,
        cosine_margin=0.2,
    )

    def fit_of(length):
        sampler = SignSampler.of(components, replace(signs, length=length), dtype, "sample")
        return chi_square(*draw_counts([sampler], point, 3000, 0.1))

    assert fit_of(170) > 0.001 > 1e-6 > fit_of(4)


def test_bounds_proposes_what_lies_below_its_bar():
    # One near component, and 39 so faint that they are reached only by rejection.
    means = np.vstack([[0, 0], np.tile([3.3, 0], (39, 1))])
    components = Full(np.full(40, 1 / 40), means, np.tile(np.eye(2), (40, 1, 1)))
    screen = Screen.build(components, np.array([[-9.0, 0], [9, 0]]), 1 / 2)
    assert (
        chi_square(*draw_counts([BoundsSampler(components, screen)], np.zeros(2), 40_000, 0))
        > 0.001
    )


@pytest.mark.parametrize("d", [2, 64])
def test_chi_square_catches_bounds_that_are_not_bounds(d):
    components, screen, rows = bounds_case(d)
    biased = BoundsSampler(components, replace(screen, stretch=64))
    assert chi_square(*draw_counts([biased], 0.5 * rows[0], 30_000, 0)) < 1e-6


@pytest.mark.parametrize("d", [2, 64])
def test_the_screen_never_underestimates(d):
    components, screen, rows = bounds_case(d)
    rows, everyone = 3 * rows, np.arange(components.k)
    # The second centroid lies on a mean, where there is no direction to point in.
    led = replace(screen, centroids=np.stack([rows[0], components.means[0]]))
    exact = np.array([log_joint(components, row) for row in rows[:20]]).T
    (no_directions,) = screen.bucket_directions(components, np.zeros(1, int), rows.dtype)
    plain = screen.estimates(components, with_ones(rows[:20]), everyone, no_directions)
    first, second = (
        led.estimates(components, with_ones(rows[:20]), everyone, directions)
        for directions in led.bucket_directions(components, np.arange(2), rows.dtype)
    )
    assert (np.minimum(first, second) >= exact - 1e-9).all()
    assert (np.maximum(first, second) <= plain + 1e-9).all()
    # For a row on its centroid, the bound is all but exact.
    drops = components.log_peaks - exact[:, 0]
    assert (first[:, 0] - exact[:, 0] < 0.01 * (drops + 1)).all()


def test_a_sweep_finds_what_the_lists_leave_out():
    components, screen, rows = bounds_case(64)
    components = replace(components, means=5 * components.means)
    rows = rows + components.means[np.arange(len(rows)) % 40]
    screen = Screen.build(components, rows, 1 / 16, rows[:2])
    lists, keys = Shortlists(np.array([0, 10, 20]), np.arange(20)), np.arange(len(rows)) // 250
    swept, unswept = (
        BucketSampler(components, lists, screen, sweeps)
        .assign(Query(rows, "best", keys=keys))
        .labels
        for sweeps in (True, False)
    )
    np.testing.assert_array_equal(swept, np.arange(len(rows)) % 40)
    np.testing.assert_array_equal(unswept // 10, keys)


def collision_samplers(count=12):
    return [
        CollisionSampler.build(mixture(200, 3, 4), 1.0, np.random.default_rng(s))
        for s in range(count)
    ]


POINT = np.array([1.0, -0.5, 0.5])


@pytest.mark.slow
def test_collisions_follow_the_posterior():
    assert total_variation(*draw_counts(collision_samplers(), POINT, 1500, 0.1)) < 0.02


def test_total_variation_catches_collisions_that_underestimate():
    biased = [replace(s, log_estimates=2 * s.log_estimates - 3) for s in collision_samplers(4)]
    assert total_variation(*draw_counts(biased, POINT, 1000, 0)) > 0.05


@pytest.fixture(scope="module")
def table_samplers():
    return [TableSampler.build(centres(), 1.0, np.random.default_rng(seed)) for seed in range(200)]


@pytest.mark.parametrize(
    "new_share", [pytest.param(0, marks=[pytest.mark.oldest, pytest.mark.slow]), 0.2]
)
def test_tables_follow_the_posterior(table_samplers, new_share):
    assert total_variation(*draw_counts(table_samplers, POINT, 200, new_share)) < 0.02


def test_total_variation_catches_tables_that_ignore_the_collision_law(table_samplers):
    biased = [replace(sampler, width=1e9) for sampler in table_samplers[:50]]
    assert total_variation(*draw_counts(biased, POINT, 100, 0)) > 0.05


@pytest.mark.parametrize(("name", "family"), [("collisions", "full"), ("tables", "centres")])
def test_reference_samplers_refuse_high_dimensions_and_warn_near_them(name, family):
    with pytest.raises(InputError, match=f"'{name}' is out of range at d=64"):
        fit_rows(blobs(d=64)[0], family, k=3, sampler=name, sampled=True)
    rows = np.random.default_rng(0).standard_normal((400, 16))
    with pytest.warns(UserWarning, match="out of its range"):
        fit_rows(rows, family, k=40, sampler=name, sampled=True, max_iter=2)


def test_buckets_give_the_exact_answer_within_their_lists():
    components, _, rows = bounds_case(2)
    lists = Shortlists(np.array([0, 10, 10, 40]), np.arange(40))
    keys = 2 * (np.arange(len(rows)) // 250)
    found = BucketSampler(components, lists).assign(Query(rows, "soft", keys=keys))
    listed = (np.arange(40)[:, None] >= 10) == (keys == 2)
    joint = np.where(listed, components.log_joint(rows), -np.inf)
    np.testing.assert_array_equal(found.labels, joint.argmax(axis=0))
    np.testing.assert_allclose(found.log_density, logsumexp(joint, axis=0))
    shares = found.responsibilities
    np.testing.assert_allclose(
        shares.values, softmax(joint, axis=0)[shares.members, shares.rows], atol=1e-7
    )


def test_bounds_leaves_diagonal_covariances_compact():
    rows = blobs(200, 3, 400)[0]
    tracemalloc.start()
    fit_rows(rows, "diag", initial=rows[:200], k=200, sampler="bounds", max_iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 400**2
