import numpy as np

from sparklsh.fit.mixture.renumbering import merged, without
from sparklsh.model.families import Spherical
from tests.model.test_families import estimated, families


@families
def test_merging_equals_estimating_from_the_joined_rows(name):
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 200, p=[0.5, 0.3, 0.2])
    rows, ones = rng.standard_normal((200, 2)) + labels[:, None], np.ones(200)
    apart = estimated(name, rows, labels, ones, np.zeros((3, 2)))
    renumbering = merged(apart, np.array([1]), np.array([0]), 1e-12)
    expected = estimated(name, rows, renumbering.successors[labels], ones, np.zeros((2, 2)))
    assert renumbering.successors.tolist() == [0, 0, 1]
    np.testing.assert_allclose(renumbering.components.covariances, expected.covariances)
    np.testing.assert_allclose(renumbering.components.means, expected.means)


def test_removal_renumbers_only_the_last_components():
    components = Spherical(np.full(5, 0.2), np.arange(5.0)[:, None], np.ones(5))
    assert without(components, np.array([1, 4])).successors.tolist() == [0, -1, 2, 1, -1]
