import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from sparklsh.model.families import FAMILIES, Full, Spherical
from sparklsh.model.families.statistics import Statistics, from_labels

families = pytest.mark.parametrize("name", ["full", "diag", "spherical"])


def moments_of(components, rows, labels, weights):
    statistics = Statistics(components)
    statistics.add(rows, labels, weights, np.arange(len(rows)))
    return statistics.moments()


def estimated(name, rows, labels, weights, means):
    """Do one M step of a family, with the residuals taken from these means."""
    family, (k, d) = FAMILIES[name], means.shape
    before = family(np.ones(k), means, np.ones((k, *family.covariance_shape(d))))
    moments = moments_of(before, rows, labels, weights)
    return family.constrained(moments.counts, moments.means, moments.covariances, 1e-12)


@families
@given(seed=st.integers(0, 999), offset=st.sampled_from([0, 1e7]))
def test_update_and_density_match_numpy_and_scipy(name, seed, offset):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((90, 3)) @ (np.eye(3) + 0.3 * rng.random((3, 3))) + offset
    labels, weights = np.arange(90) % 3, rng.random(90) + 0.1
    components = estimated(name, rows, labels, weights, rows[:3])
    for c, matrix in enumerate(components.covariance_matrices()):
        mine, share = rows[labels == c], weights[labels == c]
        full = np.cov(mine.T, aweights=share, bias=True)
        expected = {
            "full": full,
            "diag": np.diag(np.diag(full)),
            "spherical": np.eye(3) * full.trace() / 3,
        }
        np.testing.assert_allclose(matrix, expected[name], atol=1e-7)
        np.testing.assert_allclose(
            components.means[c], np.average(mine, 0, share), rtol=0, atol=1e-7
        )
        density = multivariate_normal(components.means[c], matrix).logpdf(rows)
        np.testing.assert_allclose(
            components.log_joint(rows)[c], density + np.log(share.sum() / weights.sum()), atol=1e-6
        )


@families
def test_a_mini_batch_blended_with_a_model_of_the_other_rows_has_the_moments_of_all(name):
    rng = np.random.default_rng(0)
    rows, labels, weights = rng.standard_normal((90, 3)), np.arange(90) % 2, rng.random(90) + 0.1
    others = estimated(name, rows[30:], labels[30:], weights[30:], rows[:2])
    blended = moments_of(others, rows[:30], labels[:30], weights[:30]).blended(weights[30:].sum())
    expected = moments_of(others, rows, labels, weights)
    np.testing.assert_allclose(blended.counts, expected.counts)
    np.testing.assert_allclose(blended.means, expected.means)
    np.testing.assert_allclose(blended.covariances, expected.covariances)


def test_eigenvalues_are_lifted_to_the_floor_and_no_others_change():
    line = np.outer([1, 2, 2], [1, 2, 2]).astype(float)
    held = Full.constrained(np.ones(1), np.zeros((1, 3)), line[None], 1e-4)
    np.testing.assert_allclose(np.linalg.eigvalsh(held.covariances[0]), [1e-4, 1e-4, 9])


def test_sums_stay_right_past_two_to_the_24_rows():
    statistics = Statistics(Spherical(np.ones(1), np.zeros((1, 1), np.float32), np.ones(1)))
    rows = np.tile(np.float32([[1], [3]]), (1 << 19, 1))
    for _ in range(17):
        statistics.add(rows, np.zeros(len(rows), int), np.ones(len(rows)), np.arange(len(rows)))
    assert statistics.counts[0] == 17 << 20
    assert (statistics.moments().means.item(), statistics.moments().covariances.item()) == (2, 1)


def test_a_component_of_one_row_takes_the_typical_shape_and_not_its_rounding_errors():
    rng = np.random.default_rng(0)
    rows, labels = rng.standard_normal((2000, 16)), np.arange(2000).clip(max=40)
    start = from_labels(Full, rows, rng.uniform(1, 2, 2000), labels, rows[-41:], 1e-6)
    eigenvalues = np.linalg.eigvalsh(start.covariances)
    assert 0.2 < eigenvalues.min() < eigenvalues.max() < 2
