"""Which columns become features, and which are only carried along."""

import numpy as np
import pandas as pd
import pytest

from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import find_features
from sparklsh.errors import InputError
from tests.cli.reading.files import (
    columns_of,
    features_of,
    first_rows,
)

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)).round(4), columns=["x", "y"])
SAMPLED = TABLE.sample(frac=0.3, random_state=0)


def local_columns(path):
    return Columns(first_rows(path), None)


@pytest.mark.parametrize(
    ("table", "index"),
    [
        (SAMPLED, ["column_1"]),
        (SAMPLED.rename_axis("Unnamed: 0"), ["Unnamed: 0"]),
        (SAMPLED.set_index([SAMPLED.index, SAMPLED.index % 3]), ["column_1", "column_2"]),
    ],
)
def test_an_index_in_a_csv_file_is_no_feature(tmp_path, table, index):
    table.to_csv(tmp_path / "a.csv")
    columns = local_columns(tmp_path / "a.csv")
    assert (find_features(columns, None, []), list(columns.identifiers)) == (["x", "y"], index)
    assert find_features(columns, [index[0], "x"], []) == [index[0], "x"]


@pytest.mark.parametrize(
    ("writer", "name", "index"),
    [
        ("to_parquet", "a.parquet", None),
        ("to_parquet", "a.parquet", "customer"),
        ("to_feather", "a.feather", "customer"),
        ("to_excel", "a.xlsx", None),
    ],
)
def test_an_index_is_carried_along(spark, tmp_path, writer, name, index):
    getattr(SAMPLED.rename_axis(index), writer)(tmp_path / name)
    names, rows = features_of(spark, tmp_path / name)
    assert names == ["x", "y"]
    assert [row[0 if name == "a.xlsx" else 2] for row in rows] == SAMPLED.index.tolist()


@pytest.mark.parametrize(
    ("values", "is_feature"),
    [
        (np.arange(60), False),
        (np.random.default_rng(0).permutation(60) + 1, False),
        (np.arange(60.0) - 7, False),
        (np.arange(60) * 2, True),
        (np.r_[0, 0, 2:60], True),
        (np.arange(60) + 0.5, True),
    ],
)
def test_the_rows_numbers_are_no_feature(tmp_path, values, is_feature):
    TABLE.assign(n=values).to_csv(tmp_path / "a.csv", index=False)
    assert ("n" in find_features(local_columns(tmp_path / "a.csv"), None, [])) == is_feature


def test_row_numbers_are_judged_over_all_files(spark, tmp_path):
    # In `twice`, each file's values are distinct, and the range and the sum are those of 0 to 59.
    table = TABLE.assign(n=range(60), twice=np.r_[0:29, 58, 1, 31:60])
    table[:30].to_parquet(tmp_path / "a.parquet", index=False)
    table[30:].to_parquet(tmp_path / "b.parquet", index=False)
    assert features_of(spark, tmp_path)[0] == ["x", "y", "twice"]


def test_a_table_of_only_an_index_and_texts_points_to_the_flags(tmp_path):
    pd.DataFrame({"text": ["a b", "c d"]}).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match=r"column_1 \(an index\).*--features.*--embed text"):
        find_features(local_columns(tmp_path / "a.csv"), None, [])


def test_a_row_of_units_gives_the_columns_their_units(tmp_path):
    (tmp_path / "a.csv").write_text("name,size,mass\n,m,(kg)\nAl,1.5,70\nBo,1.8,80\n")
    assert local_columns(tmp_path / "a.csv").units == {"size": ["m"], "mass": ["kg"]}


def test_partition_keys_are_features_only_by_name(spark, tmp_path):
    for store in ("007", "12"):
        (folder := tmp_path / f"year=2024/store={store}").mkdir(parents=True)
        TABLE[:1].to_parquet(folder / "p.parquet", index=False)
    names, rows = features_of(spark, tmp_path)
    assert names == ["x", "y"]
    assert sorted((row.year, row.store) for row in rows) == [(2024, "007"), (2024, "12")]
    columns = columns_of(spark, tmp_path)
    fitted = find_features(columns, ["year", "store"], [])
    rows = columns.with_features(spark, fitted, "v").collect()
    assert sorted((row.store, row.v) for row in rows) == [("007", [2024, 7]), ("12", [2024, 12])]


@pytest.mark.parametrize(("writer", "name"), [("to_csv", "a.csv"), ("to_parquet", "a.parquet")])
def test_true_and_false_are_one_and_zero(spark, tmp_path, writer, name):
    table = pd.get_dummies(pd.DataFrame({"x": [0.5, 1.5, 2.5], "kind": list("aba")}))
    getattr(table, writer)(tmp_path / name, index=False)
    rows = features_of(spark, tmp_path / name)[1]
    assert [row.vector for row in rows] == table.astype(float).to_numpy().tolist()
    assert [str(row.kind_a) for row in rows] == ["True", "False", "True"]


def test_dedup_compares_plain_columns_only_by_name(run, tmp_path):
    texts = [f"review number {n}" for n in range(60)]
    table = pd.DataFrame({"id": range(60), "text": texts, "year": 2024, "stars": 5})
    table.to_csv(tmp_path / "a.csv", index=False)
    status, said = run("dedup", tmp_path / "a.csv", "--output", tmp_path / "out")
    assert status == 2
    assert "--embed text" in said
    assert "--features year,stars" in said


@pytest.mark.slow
def test_fit_says_what_it_carries(run, tmp_path):
    SAMPLED.to_csv(tmp_path / "a.csv")
    status, said = run("fit", tmp_path / "a.csv", "--k", 2, "--output", tmp_path / "out")
    assert status == 0
    assert "Features: x, y\nCarried along: column_1 (an index)" in said
    assert pd.read_parquet(tmp_path / "out/assignments").column_1.tolist() == list(SAMPLED.index)
