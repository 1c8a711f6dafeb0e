"""Histograms, logs, categories and dates, with no Spark."""

from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from sparklsh.cli.reading.roles import warn_of_ids
from sparklsh.saved.preparation.columns import InputColumn, TextValues
from sparklsh.saved.preparation.histograms import Histogram, median
from sparklsh.saved.preparation.logs import Logs
from sparklsh.saved.preparation.steps import Preparation, Scaling

RNG = np.random.default_rng(0)
COLUMNS = {
    "amounts": RNG.lognormal(3, 1.5, 50_000),
    "centred": RNG.standard_normal(50_000),
    "far from zero": 1e12 + RNG.standard_normal(50_000),
    "mostly zeros": RNG.lognormal(0, 1, 50_000) * (RNG.random(50_000) < 0.4),
    "counts": RNG.poisson(3, 50_000).astype(float),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_histogram_has_the_median_however_the_rows_are_parted(name):
    column = COLUMNS[name]
    whole = Histogram.of(column, 4096)
    for parts in (np.array_split(column, 7), [[np.nan], *np.array_split(np.sort(column), 40)]):
        merged = Histogram.merge([Histogram.of(np.array(part), 4096) for part in parts])
        np.testing.assert_array_equal(merged.values, whole.values)
        np.testing.assert_array_equal(merged.counts, whole.counts)
    assert (whole.total, len(whole.values) <= 4096) == (len(column), True)
    low, high = np.quantile(column, [0.495, 0.505])
    assert low <= median(whole.values, whole.counts) <= high


@pytest.mark.parametrize("rows", [1, 2, 4095, 4096])
def test_a_small_columns_median_is_exact(rows):
    column = COLUMNS["amounts"][:rows]
    histogram = Histogram.of(np.append(column, [np.nan, np.inf]), 4096)
    assert median(histogram.values, histogram.counts) == np.median(column)


def logs_of(rows):
    return Logs.of({place: Histogram.of(column, 4096) for place, column in enumerate(rows.T)})


def test_only_skewed_amounts_get_logs_and_they_can_be_undone():
    amounts, zeros = COLUMNS["amounts"], COLUMNS["mostly zeros"]
    rare_flag, constant = (amounts > 1000).astype(float), np.ones(len(amounts))
    left_tail = 1e6 - amounts  # logs would leave it as skewed
    others = COLUMNS["centred"], COLUMNS["counts"], rare_flag, constant, left_tail
    rows = np.column_stack([amounts, -amounts, zeros, *others])
    logs = logs_of(rows)
    assert logs.places.tolist() == [0, 1, 2]
    logged = logs(rows)
    np.testing.assert_allclose(
        logged[:, 0], np.arcsinh(10 * amounts / np.median(amounts)), rtol=0.01
    )
    assert logs.units[2] == pytest.approx(np.median(zeros[zeros > 0]) / 10, rel=0.01)
    assert (np.abs(stats.skew(logged[:, :3])) < 2).all()
    np.testing.assert_array_equal(logged[:, 3:], rows[:, 3:])
    np.testing.assert_allclose(logs.undone(logged), rows)
    assert logs_of(np.column_stack(others)) is None


@pytest.mark.parametrize("means", [(0, 20), (3, 30)])
def test_a_small_far_cluster_is_no_reason_for_logs(means):
    rng = np.random.default_rng(0)
    column = rng.choice(means, 2000, p=[0.9, 0.1]) + rng.standard_normal(2000)
    assert stats.skew(column) > 2
    assert logs_of(column[:, None]) is None


def test_many_zeros_are_no_reason_for_logs():
    column = np.append(np.zeros(900), np.random.default_rng(0).normal(100, 20, 100))
    assert stats.skew(column) > 2
    assert logs_of(column[:, None]) is None


def test_logs_open_no_gap_at_zero_among_profits_and_losses():
    rng = np.random.default_rng(0)
    profits = (rng.lognormal(3, 1.5, 20_000) - rng.lognormal(3, 0.5, 20_000))[:, None]
    counts = np.histogram(logs_of(profits)(profits), [-0.6, -0.2, 0.2, 0.6])[0]
    assert counts[1] > counts[[0, 2]].min()


def described(cells):
    halves = [TextValues.of(pa.array(half, pa.string())) for half in (cells[::2], cells[1::2])]
    return TextValues.merge(halves).column("c", sum(map(bool, cells)))


def test_a_category_has_a_flag_for_each_value_and_none_for_an_unseen_one():
    column = described(["pro", " free ", None, "NA", "pro", ""])
    assert column.feature_names == ["c=(missing)", "c=NA", "c=free", "c=pro"]
    flags = column.numbers(pa.array(["free", None, "new", "pro "]))
    assert flags.tolist() == [[0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]


def test_amounts_that_are_mostly_unknown_are_no_category():
    assert described(["unknown"] * 9 + ["1.5", "2", "7"]) is None


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([f"shop {n} east" for n in range(101)], "'c'.*over 100 different values"),
        (["01/02/2026", "03/02/2026"], "'01/02/2026' could be written month first or day first"),
    ],
)
def test_too_many_values_and_ambiguous_dates_are_refused(cells, cause):
    with pytest.raises(ValueError, match=cause):
        described(cells)


def test_dates_are_days_however_they_are_written():
    column = described(["01/02/2026", "30/09/2026", "soon"])
    day = (date(2026, 2, 1) - date(1970, 1, 1)).days
    texts = pa.array(["01/02/2026", "2026-02-01 12:00", "1 Feb 2026", "soon", "12:00", None])
    np.testing.assert_array_equal(column.numbers(texts), [day, day + 0.5, day, *[np.nan] * 3])
    np.testing.assert_array_equal(column.numbers(pa.array([date(2026, 2, 1), None])), [day, np.nan])
    assert column.numbers(pa.array([datetime(2026, 2, 1, 6)])).tolist() == [day + 0.25]
    with pytest.raises(ValueError, match="holds int64, but the model was fitted on dates"):
        column.numbers(pa.array([day]))


def test_a_centre_is_given_in_the_tables_units():
    columns = [InputColumn("plan", categories=["free", "pro"]), InputColumn("spend")]
    preparation = Preparation.of_columns([*columns, InputColumn("day", day_order="year first")])
    preparation = preparation.then(Logs(np.array([2]), np.array([3.0])))
    preparation = preparation.then(Scaling(np.array([0, 0, 5, 20]), np.array([1, 1, 2, 9])))
    (centre,) = preparation.unscaled(preparation.apply(np.array([[0.25, 0.75, 1234, 31.5]])))
    np.testing.assert_allclose(centre, [0.25, 0.75, 1234, 31.5])
    assert preparation.logged == ["spend"]


@pytest.mark.parametrize("rows", [50, 50_000])
def test_a_counter_looks_like_an_id_and_counts_do_not(rows, caplog):
    columns = {"n": 1000 + np.arange(rows) * 6 // 5, "visits": RNG.integers(0, rows // 2, rows)}
    warn_of_ids({name: Histogram.of(column, 4096) for name, column in columns.items()})
    assert [record.args for record in caplog.records] == [("n",)]
