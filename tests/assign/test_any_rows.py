"""Labelling holds the target recall on rows unlike the fit's, and takes each row by itself."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from sparklsh.fit.fitted import Fitted
from sparklsh.model.families import Centres
from sparklsh.model.space import Space
from tests.helpers import classes, fit_rows, labels_of, surface

COUNT = 1000  # rows of each kind


@cache
def subjects():
    """Rows to fit, held-out rows on the same subjects, and rows on others."""
    rows, labels = classes(60, 760, d=64)
    known = rows[labels < 45]
    return known[COUNT:], known[:COUNT], rows[labels >= 45][:COUNT]


@cache
def sheet():
    """The same in few intrinsic dimensions."""
    others = np.roll(surface(COUNT, d=64, seed=2), 1, axis=1)
    return surface(33_000, d=64), surface(COUNT, d=64, seed=1), others


@cache
def model(make, family, sampler, k, **options):
    rows = make()[0]
    start = rows[:k] if family == "centres" else None
    options |= {"k": k, "max_iter": 1, "sampler": sampler, "rank": 3}
    fitted = fit_rows(rows, family, initial=start, **options)[0]
    assert fitted.index is not None
    assert fitted.space.dtype == np.float32
    return fitted


def kinds(make):
    _, held_out, others = make()
    noise = np.random.default_rng(0).standard_normal(held_out.shape, np.float32)
    return {
        "held out": held_out,
        "other subjects": others,
        "midway": (held_out + held_out[::-1]) / 2,
        "random": held_out.std() * noise,
        "negated": -held_out,
        "short": held_out / 3,
        "long": 10 * held_out,
        "remote": 1e6 * held_out,
    }


def distances(fitted, rows):
    measure = "cosine" if fitted.space.cosine else "euclidean"
    return cdist(rows, fitted.components.means, measure)


def short_of(target, recalls):
    return {kind: recall for kind, recall in recalls.items() if not recall >= target}


@pytest.mark.parametrize(
    ("make", "sampler", "options"),
    [
        (subjects, "signs", {}),
        (subjects, "signs", {"cosine": True}),
        pytest.param(sheet, "signs", {}, marks=pytest.mark.slow),
        (sheet, "buckets", {}),
    ],
)
def test_rows_of_any_kind_find_their_nearest_centre(path, make, sampler, options):
    fitted = replace(model(make, "centres", sampler, 600, **options))
    recalls = {
        kind: np.mean(labels_of(fitted, rows) == distances(fitted, rows).argmin(axis=1))
        for kind, rows in kinds(make).items()
    }
    assert not short_of(0.99, recalls)


def test_rows_of_any_kind_find_their_few_nearest_centres(path):
    fitted, recalls = replace(model(subjects, "centres", "signs", 600)), {}
    for kind, rows in kinds(subjects).items():
        nearest = np.argsort(distances(fitted, rows), axis=1)[:, :8]
        found = fitted.labeller.ranked(rows, 8)[0]
        recalls[kind] = (found[:, :, None] == nearest[:, None]).any(axis=1).mean()
    assert not short_of(0.99, recalls)


@pytest.mark.slow
def test_the_search_is_as_wide_as_the_fits_target_asks():
    rows, missed = np.vstack(list(kinds(subjects).values())), {}
    for target in (0.8, 0.999):
        fitted = model(subjects, "centres", "signs", 600, target_recall=target)
        missed[target] = np.mean(labels_of(fitted, rows) != distances(fitted, rows).argmin(axis=1))
    assert missed[0.999] <= 0.001
    assert 0.01 < missed[0.8] <= 0.2


@pytest.mark.parametrize(
    ("make", "family", "sampler"),
    [
        pytest.param(subjects, "spherical", "signs", marks=pytest.mark.slow),
        (subjects, "diag", "signs"),
        (subjects, "lowrank", "signs"),
        pytest.param(sheet, "diag", "buckets", marks=pytest.mark.slow),
        pytest.param(subjects, "full", "signs", marks=pytest.mark.slow),
        pytest.param(sheet, "full", "buckets", marks=pytest.mark.slow),
    ],
)
def test_rows_of_any_kind_meet_their_posterior_mass(make, family, sampler):
    fitted, recalls = model(make, family, sampler, 60), {}
    working = fitted.space.transform_components(fitted.components)
    for kind, rows in kinds(make).items():
        joint = working.log_joint(fitted.space.transform(rows, np.dtype(np.float64)))
        found, densities = fitted.assign(rows, "soft")
        whole, shares = logsumexp(joint, axis=0), found.responsibilities
        masses = np.exp(joint - whole)[shares.members, shares.rows]
        recalls[kind] = masses.sum() / COUNT
        assert np.bincount(shares.rows, shares.values) == pytest.approx(1)
        is_close = np.isclose(densities, whole - fitted.space.log_volume, 1e-4, 0.1)
        assert is_close.mean() >= 0.98, kind
    assert not short_of(0.99, recalls)


@pytest.mark.parametrize(
    ("make", "family", "sampler", "k"),
    [
        (subjects, "centres", "signs", 600),
        (subjects, "diag", "signs", 60),
        (sheet, "centres", "buckets", 600),
    ],
)
def test_a_row_gets_the_same_label_in_any_batch(path, make, family, sampler, k):
    fitted = replace(model(make, family, sampler, k))
    rows = np.vstack([each[:300] for each in kinds(make).values()])
    order = np.random.default_rng(0).permutation(len(rows))
    apart = [labels_of(fitted, rows[part]) for part in np.split(order, [1, 3, 40, 1000])]
    np.testing.assert_array_equal(np.concatenate(apart), labels_of(fitted, rows)[order])


@pytest.mark.parametrize(
    ("make", "family", "sampler", "k", "options"),
    [
        (subjects, "centres", "signs", 600, {"target_recall": 0.8}),
        (subjects, "centres", "signs", 600, {"cosine": True}),
        (subjects, "diag", "signs", 60, {}),
        (sheet, "centres", "buckets", 600, {}),
    ],
)
def test_one_huge_row_changes_nothing_for_the_others(path, make, family, sampler, k, options):
    fitted, rows = replace(model(make, family, sampler, k, **options)), make()[1]
    spoilt, mode = np.insert(rows, 7, 1e15, axis=0), fitted.components.labelling_mode

    def answers(batch):
        found, values = fitted.assign(batch, mode)
        return found.labels, values, *fitted.labeller.ranked(batch, 3)

    for alone, beside in zip(answers(rows), answers(spoilt), strict=True):
        np.testing.assert_array_equal(np.delete(beside, 7, axis=0), alone)


@pytest.mark.parametrize("k", [5, 100, 2100])
@pytest.mark.parametrize(("size", "unit"), [(1e5, 1), (1e15, 1), (1e150, 1), (1e150, 2.0**-200)])
def test_a_huge_row_gets_its_nearest_centres(k, size, unit):
    rng = np.random.default_rng(k)
    means, rows = unit * rng.standard_normal((k, 3)), size * rng.uniform(-1, 1, (4, 3))
    space = Space(np.zeros(3), np.full(3, float(unit)), False, "float32", 1e-6)
    fitted = Fitted(Centres(np.full(k, 1 / k), means, np.full(k, unit**2.0)), space)
    fractions = np.vectorize(Fraction, otypes=[object])
    gaps = fractions(rows)[:, None] - fractions(means)
    nearest = np.argsort((gaps * gaps).sum(axis=2), axis=1)[:, :3]
    found, costs = fitted.assign(rows, "nearest")
    ranked, lengths = fitted.labeller.ranked(rows, 3)
    np.testing.assert_array_equal(found.labels, nearest[:, 0])
    np.testing.assert_array_equal(ranked, nearest)
    np.testing.assert_allclose(np.sqrt(costs), cdist(rows, means).min(axis=1), rtol=1e-5)
    np.testing.assert_allclose(lengths[:, 0], np.sqrt(costs), rtol=1e-5)
