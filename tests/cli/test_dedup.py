import numpy as np
import pandas as pd
import pytest

from tests.helpers import summary_of


def write_angles(path, degrees, **columns):
    vectors = [[np.cos(angle), np.sin(angle)] for angle in np.radians(degrees)]
    pd.DataFrame({"id": range(len(degrees)), "v": vectors, **columns}).to_parquet(path)
    return path


def test_only_the_kept_rows_of_a_reference_are_matched(run, tmp_path):
    old = write_angles(tmp_path / "old.parquet", [0, 20], duplicateOf=[None, 0])
    new = write_angles(tmp_path / "new.parquet", [19, 40])
    assert run("dedup", new, "--against", old, "--output", tmp_path / "out")[0] == 0
    assert pd.read_parquet(tmp_path / "out/rows").duplicateOf.dropna().to_dict() == {0: 0}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_rows_without_ids_get_their_numbers_in_the_input(run, spark, tmp_path, name):
    vectors = np.random.default_rng(0).standard_normal((1500, 32)).round(2)
    vectors[1499] = vectors[800]
    table = pd.DataFrame({"name": [f"n{row}" for row in range(1500)], "v": vectors.tolist()})
    table.to_csv(tmp_path / "in.csv", index=False)
    table.to_parquet(tmp_path / "in.parquet", row_group_size=400)
    setting = "spark.sql.files.maxPartitionBytes"
    before = spark.conf.get(setting)
    spark.conf.set(setting, 10_000)  # less than a row group, so that some partitions are empty
    try:
        assert run("dedup", tmp_path / name, "--output", tmp_path / "out")[0] == 0
    finally:
        spark.conf.set(setting, before)
    rows = pd.read_parquet(tmp_path / "out/rows").set_index("id")
    assert rows.name.to_dict() == table.name.to_dict()
    assert rows.duplicateOf.dropna().to_dict() == {1499: 800}
    assert summary_of(tmp_path / "out")["numbered"] == ["rows"]
    report = (tmp_path / "out/report.html").read_text()
    for words in ("row 1499<", "repeats row 800<", "the first is row 0"):
        assert words in report
