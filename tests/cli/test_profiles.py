"""The profiles in `centers`, the report and the terminal, against pandas on `assignments`."""

import re
from html import escape

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.slow

PLANS = np.array(["basic", "<b>pro</b>", "企业\x1b[2J"])


def customers(count):
    rng = np.random.default_rng(0)
    segment = rng.choice(3, count, p=[0.7, 0.29, 0.01] if count > 10_000 else None)
    days = 18_000 + 500 * segment + rng.integers(0, 400, count)
    return pd.DataFrame(
        {
            "income": np.round(rng.normal(50_000 + 70_000 * segment, 4000)),
            "a.`ge": np.round(rng.normal(30 + 15 * segment, 2)),
            "plan": PLANS[np.where(rng.random(count) < 0.8, segment, 0)],
            "region": rng.choice(["north", "south", None], count, p=[0.6, 0.3, 0.1]),
            "left": rng.random(count) < 0.1 + 0.3 * segment,
            "joined": pd.to_datetime(days, unit="D").date,
            "w": rng.integers(0, 4, count),
        }
    )


def fitted(run, source, out, *flags):
    model = "--algorithm", "kmeans", "--k", 3, "--features", "income,a.`ge"
    status, said = run("fit", source, "--output", out, *model, *flags)
    assert status == 0, said
    centres, rows = (pd.read_parquet(out / name) for name in ("centers", "assignments"))
    return centres, rows, said


def by_name(entries):
    return {entry["name"]: entry for entry in entries}


def check_shares(centre, own, rows, tolerance):
    for entry in centre.categories:
        value = (entry["value"] or "").lower()
        for part, found in ((own, entry["share"]), (rows, entry["overall"])):
            cells = part[entry["name"]].fillna("").astype(str).str.lower()
            assert found == pytest.approx((cells == value).mean(), abs=tolerance)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_small_table_gets_its_exact_weighted_profiles(run, tmp_path, kind):
    table = customers(400)
    fees = table.income // 40
    table = table.assign(
        fee=[f"${fee:,.2f}" for fee in fees],
        line=range(400),
        store_id=np.arange(400) % 7,
        note=[f"note {n} of many" for n in range(400)],
    )
    getattr(table, f"to_{kind}")(tmp_path / f"in.{kind}", index=False)
    centres, rows, said = fitted(run, tmp_path / f"in.{kind}", tmp_path / "out", "--weight", "w")
    rows = rows.assign(fee=rows.income // 40, joined=pd.to_datetime(rows.joined))
    rows = rows.loc[rows.index.repeat(rows.w)]
    page = (tmp_path / "out/report.html").read_text()

    for centre in centres.itertuples():
        own, medians = rows[rows.prediction == centre.cluster], by_name(centre.medians)
        assert list(medians) == ["income", "a.`ge", "fee"]
        for name, entry in medians.items():
            assert (entry["median"], entry["overall"]) == (own[name].median(), rows[name].median())
        (joined,) = centre.median_dates
        assert joined["median"] == own.joined.median().date()
        assert list(by_name(centre.categories)) == ["plan", "region", "left"]
        assert centre.categories[0]["value"] == own.plan.mode()[0]
        check_shares(centre, own, rows, 1e-9)
        assert f"{own.income.median():,.0f}" in page
    assert not centres.is_sampled.any()
    assert f"(all: {rows.income.median():,.0f})" in said
    assert escape("plan = <b>pro</b>") in page
    assert "weighted by w" in page
    assert "estimated from a sample" not in page
    words = re.sub(r"base64,[^\"]*|sha256-\S*", "", page)
    said = re.sub(r"objective=\S+", "", said)  # the log's sum of squares may have any size
    assert not re.search(r"\de\+\d| sd\)|\x1b\[2J|<b>pro", words + said.replace("<b>", ""))


def test_a_large_table_is_sampled_alike_however_it_is_cut(run, tmp_path):
    # Each column of text leaves room for fewer rows; these leave it for 16,000.
    table = customers(30_000).assign(**{f"empty{n}": "" for n in range(30)})
    # Copies share a hash, and one heavy row outweighs thousands.
    table = pd.concat([table, table.iloc[[0] * 4000].assign(w=1)], ignore_index=True)
    table.loc[1, "w"] = 5000
    table.to_parquet(tmp_path / "one.parquet")
    (tmp_path / "many").mkdir()
    for n in range(3):
        table[::-1][n::3].to_parquet(tmp_path / f"many/{n}.parquet", index=False)
    centres, rows, said = fitted(run, tmp_path / "one.parquet", tmp_path / "a", "--weight", "w")
    again, _, _ = fitted(run, tmp_path / "many", tmp_path / "b", "--weight", "w")

    assert centres.sort_values("size").is_sampled.tolist() == [False, True, True]
    assert "estimated from a sample" in (tmp_path / "a/report.html").read_text()
    assert "of a sample" in said
    rows = rows.loc[rows.index.repeat(rows.w)]
    for centre, other in zip(centres.itertuples(), again.itertuples(), strict=True):
        own = rows[rows.prediction == centre.cluster]
        assert list(centre.medians) == list(other.medians)
        income = by_name(centre.medians)["income"]
        assert (
            (own.income < income["median"]).mean() < 0.53 > (own.income > income["median"]).mean()
        )
        assert income["overall"] == pytest.approx(rows.income.median(), rel=0.01)
        check_shares(centre, own, rows, 0.03)


def test_named_categories_and_dates_are_profiled_as_the_fit_read_them(run, tmp_path):
    table = customers(300)[["income", "plan", "joined"]]
    table["joined"] = pd.to_datetime(table.joined).dt.strftime("%d/%m/%Y")
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = "--features", "income,plan,joined", "--standardize"
    centres, rows, _ = fitted(run, tmp_path / "in.csv", tmp_path / "out", *flags)
    joined = pd.to_datetime(rows.joined, dayfirst=True)
    for centre in centres.itertuples():
        own = rows.prediction == centre.cluster
        assert centre.median_dates[0]["median"] == joined[own].median().date()
        assert centre.categories[0]["value"] == rows.plan[own].mode()[0]
        check_shares(centre, rows[own], rows, 1e-9)
