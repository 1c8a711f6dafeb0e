import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from sparklsh.fit.subset import quotas
from tests.helpers import blobs, fit_rows, labels_of


@given(st.lists(st.integers(0, 50), min_size=1, max_size=40).filter(any), st.floats(0, 1))
def test_quotas_are_whole_add_up_and_fit_their_clusters(sizes, share):
    rng, sizes = np.random.default_rng(0), np.array(sizes)
    total = max(1, round(share * sizes.sum()))
    found = quotas(rng.standard_normal((len(sizes), 3)), sizes, total, rng)
    assert found.sum() == total
    assert ((found >= 0) & (found <= sizes)).all()


@pytest.mark.parametrize(("k", "leaves"), [(20, 4096), (200, 4096), (200, 100)])
def test_a_skewed_pool_is_evened_out_however_fine_the_clusters(k, leaves):
    rows, truth = blobs(20, 600 // np.arange(1, 21), 16, gap=5)
    fitted = fit_rows(rows, k=k, max_iter=3)[0]
    labels = labels_of(fitted, rows)
    sizes = np.bincount(labels, minlength=k)
    found = quotas(fitted.components.means, sizes, 400, np.random.default_rng(0), leaves)
    chosen = np.bincount(truth, found[labels] / sizes[labels])
    before, after = np.exp(entropy(np.bincount(truth))), np.exp(entropy(chosen))
    assert after - before > (20 - before) / 3
