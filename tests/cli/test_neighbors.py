import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from sparklsh.cli.inputs import check_first_rows
from sparklsh.cli.options import parse
from sparklsh.errors import InputError
from sparklsh.spark.batches import SMALL_BYTES
from tests.helpers import summary_of, surface


def lists_of(folder, order="id", column="neighbors"):
    """Each row's list of (id, distance), or None."""
    lists = pd.read_parquet(folder / "rows").sort_values(order)[column]
    return [None if pairs is None else [tuple(p.values()) for p in pairs] for pairs in lists]


def recall_of(lists, queries, reference):
    """Check the cosine distances, and return the share of the true ten nearest that are listed."""
    ids, distances = np.moveaxis(np.array(lists), 2, 0)
    found = 0
    for part in np.array_split(np.arange(len(queries)), 10):
        exact = cdist(queries[part], reference, "cosine")
        listed = np.take_along_axis(exact, ids[part].astype(int), 1)
        np.testing.assert_allclose(distances[part], listed, atol=1e-6)
        found += (listed <= np.partition(exact, 9)[:, [9]]).sum()
    return found / (10 * len(queries))


def test_each_row_lists_its_nearest_others(run, tmp_path):
    rows = surface(60, 8)
    pd.DataFrame({"id": range(60), "v": list(rows)}).to_parquet(tmp_path / "in.parquet")
    assert run("neighbors", tmp_path / "in.parquet", "--k", 3, "--output", tmp_path / "out")[0] == 0
    exact = cdist(rows, rows, "cosine") + 9 * np.eye(60)
    ids, distances = np.moveaxis(np.array(lists_of(tmp_path / "out")), 2, 0)
    np.testing.assert_array_equal(ids, np.argsort(exact)[:, :3])
    np.testing.assert_allclose(distances, np.sort(exact)[:, :3], atol=1e-6)
    assert list(pd.read_parquet(tmp_path / "out/rows")) == ["id", "v", "neighbors"]
    expected = {"k": 3, "rows": 60, "reference_rows": 60, "recall": 1, "features": ["v"]}
    assert summary_of(tmp_path / "out").items() >= expected.items()


@pytest.mark.slow
def test_made_ids_are_written_with_the_table_that_they_name(run, tmp_path):
    (tmp_path / "a.csv").write_text("name,x\na,0\nb,1\nc,3\nd,\n")
    (tmp_path / "b.csv").write_text("x\n2.5\n50\n")
    flags = "--features", "x", "--distance", "euclidean", "--on-invalid", "skip", "--k", 1
    out = tmp_path / "out"
    against = "--against", tmp_path / "a.csv", "--max-distance", 9
    status, said = run("neighbors", tmp_path / "b.csv", *against, *flags, "--output", out)
    assert (status, f"column 'id' of {out}/reference" in said) == (0, True)
    ids = pd.read_parquet(out / "reference").set_index("name").id
    assert ids.to_dict() == {"a": 0, "b": 1, "c": 2, "d": 3}
    assert summary_of(out)["numbered"] == ["reference"]
    assert lists_of(out, "x") == [[(ids.c, 0.5)], []]
    assert list(pd.read_parquet(out / "rows")) == ["x", "neighbors"]
    assert summary_of(out)["reference_rows_skipped"] == 1

    assert run("neighbors", tmp_path / "a.csv", *flags, "--output", out, "--overwrite")[0] == 0
    ids = pd.read_parquet(out / "rows").set_index("name").id
    assert lists_of(out, "name") == [[(ids.b, 1)], [(ids.a, 1)], [(ids.b, 2)], None]
    assert summary_of(out)["rows_skipped"] == 1
    assert not (out / "reference").exists()


@pytest.mark.slow
def test_queries_need_no_id_and_keep_a_match_that_has_theirs(run, tmp_path):
    (tmp_path / "old.csv").write_text('sku,v\na,"[1,0]"\nb,"[0,1]"\n')
    (tmp_path / "none.csv").write_text('neighbors,w\n1,"[2,0]"\n2,"[0,2]"\n')
    (tmp_path / "same.csv").write_text('neighbors,w,sku\n1,"[2,0]",a\n2,"[0,2]",a\n')
    flags = "--against", tmp_path / "old.csv", "--id", "sku", "--neighbors-col", "near", "--output"
    for name in ("none", "same"):
        assert run("neighbors", tmp_path / f"{name}.csv", *flags, tmp_path / name)[0] == 0
        lists = lists_of(tmp_path / name, "neighbors", "near")
        assert [[sku for sku, _ in pairs] for pairs in lists] == [["a", "b"], ["b", "a"]]


@pytest.mark.slow
def test_an_empty_input_gives_no_rows(run, spark, tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y\n1,1,0\n")
    (tmp_path / "none.csv").write_text("x,y\n")
    for flags in ((), ("--against", tmp_path / "a.csv")):
        flags += "--features", "x,y", "--output", tmp_path / "out", "--overwrite"
        assert run("neighbors", tmp_path / "none.csv", *flags)[0] == 0
        rows = spark.read.parquet(str(tmp_path / "out/rows"))
        assert rows.dtypes[-1] == ("neighbors", "array<struct<id:bigint,distance:double>>")
        assert rows.count() == summary_of(tmp_path / "out")["rows"] == 0


GOOD = 'id,v\n1,"[1,0]"\n2,"[0,1]"\n'


@pytest.mark.parametrize(
    ("table", "reference", "cause"),
    [
        ("id,x,y\n1,5,2\n2,7,3\n", None, "no column of vectors.*--features x,y"),
        ("id,x\n1,5\n2,7\n", None, "a cosine on one column.*--distance euclidean"),
        ('Neighbors,v\n1,"[1,0]"\n', None, "'neighbors' already exists.*--neighbors-col"),
        (GOOD, "id,v\n", "the reference .*old.csv has no rows"),
        (GOOD, "id,x,y\n1,5,2\n", "in the reference, the table has no column of vectors"),
        (GOOD, GOOD + '2,"[1,1]"\n', "in the reference, id column 'id' has 2 rows with the id 2"),
        pytest.param(
            *(GOOD, 'id,w\n1,"[1,0]"\n2,"[0,0]"\n', "in the reference, column 'w' .* all zeros"),
            marks=pytest.mark.slow,
        ),
        pytest.param('w\n"[1,2,3]"\n', GOOD, "column 'w' .* length 3", marks=pytest.mark.slow),
    ],
)
def test_errors_name_the_table_and_its_column(table, reference, cause, run, tmp_path):
    (tmp_path / "new.csv").write_text(table)
    (tmp_path / "old.csv").write_text(reference or "")
    against = ("--against", tmp_path / "old.csv") if reference else ()
    status, said = run("neighbors", tmp_path / "new.csv", *against, "--output", tmp_path / "out")
    assert status == 2
    assert re.search(cause, said)
    assert not (tmp_path / "out/rows").exists()


def first_rows_are_small(*words):
    return check_first_rows(parse([*map(str, words), "--output", "out"]))


@pytest.mark.parametrize("command", ["dedup", "neighbors"])
def test_a_job_is_small_only_if_its_reference_is_too(command, tmp_path):
    small, large = tmp_path / "small.csv", tmp_path / "large.csv"
    small.write_text(GOOD)
    large.write_text("id,text\n" + f"1,{'x' * 1000}\n" * (SMALL_BYTES // 1000))
    assert first_rows_are_small(command, small, "--against", small)
    assert not first_rows_are_small(command, small, "--against", large)


def test_the_check_before_java_starts_refuses_only_what_the_command_would(tmp_path):
    (table := tmp_path / "a.csv").write_text("x,y\n")
    for command in ("dedup", "neighbors"):
        first_rows_are_small(command, table)
    table.write_text(GOOD)
    assert first_rows_are_small("neighbors", table, "--id", "sku", "--against", table)
    with pytest.raises(InputError, match="sku"):
        first_rows_are_small("neighbors", table, "--id", "sku")
