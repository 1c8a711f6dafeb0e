import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.helpers import summary_of

TRUTH = np.arange(60) % 3
POINTS = 20.0 * np.eye(3)[TRUTH] + np.random.default_rng(0).standard_normal((60, 3))
TABLE = pd.DataFrame(POINTS, columns=list("xyz")).assign(id=range(60), year=2020 + TRUTH[::-1] % 2)
NAME = "shop.orders"


@pytest.fixture(scope="module")
def home(spark, tmp_path_factory):
    """An output folder, whose `rows` are the files of a partitioned table."""
    home = tmp_path_factory.mktemp("catalog") / "an output"
    spark.sql("CREATE DATABASE shop")
    writer = spark.createDataFrame(TABLE).write.partitionBy("year")
    writer.option("path", str(home / "rows")).saveAsTable(NAME)
    spark.sql(f"CREATE VIEW shop.`plain` AS SELECT id, x, y, z FROM {NAME}")
    spark.sql(f"CREATE VIEW shop.most AS SELECT id, (SELECT max(x) FROM {NAME}) x FROM range(9)")
    yield home
    spark.sql("DROP DATABASE shop CASCADE")


@pytest.mark.slow
def test_every_command_reads_a_table_and_carries_its_partitions(home, run, tmp_path):
    def output(name, *words):
        status, said = run(*words, "--format", "table", "--output", tmp_path / name)
        assert status == 0, said
        return said

    said = output("fit", "fit", NAME, "--id", "id", "--k", 3)
    assert "Features: x, y, z\n" in said
    assert "year (a partition key)" in said
    fitted = pd.read_parquet(tmp_path / "fit/assignments").sort_values("id")
    assert fitted.year.tolist() == TABLE.year.tolist()
    assert adjusted_rand_score(TRUTH, fitted.prediction) == 1

    view, model = "shop.`plain`", tmp_path / "fit/model"
    output("new", "predict", model, view)
    again = pd.read_parquet(tmp_path / "new/assignments").sort_values("id")
    assert again.prediction.tolist() == fitted.prediction.tolist()
    output("update", "update", model, view, "--id", "id")
    assert summary_of(tmp_path / "update")["k"] == 3
    output("few", "subset", model, NAME, "--rows", 6)
    assert len(pd.read_parquet(tmp_path / "few/rows")) == 6
    output("edges", "cocluster", NAME, "--row", "id", "--col", "year")
    assert summary_of(tmp_path / "edges")["edges"] == 60

    against = "--against", NAME, "--features", "x,y,z", "--id", "id"
    output("unique", "dedup", view, *against)
    assert pd.read_parquet(tmp_path / "unique/rows").duplicateOf.notna().all()
    output("near", "neighbors", view, *against, "--k", 1)
    near = pd.read_parquet(tmp_path / "near/rows")
    assert [pairs[0]["id"] for pairs in near.neighbors] == near.id.tolist()


@pytest.mark.oldest
@pytest.mark.slow
@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize("name", [NAME, "shop.`plain`", "shop.most"])
def test_overwrite_spares_a_tables_files(home, run, spark, name, is_cached):
    spark.range(3).createOrReplaceTempView("queries")
    before = sorted(home.rglob("*"))
    if is_cached:
        spark.catalog.cacheTable(NAME)
    try:
        for inputs in ([name], ["queries", "--against", name]):
            flags = "--format", "table", "--features", "id,x", "--output", home, "--overwrite"
            status, said = run("dedup", *inputs, *flags)
            assert (status, f"the input {name} would be replaced" in said) == (2, True), said
    finally:
        spark.catalog.uncacheTable(NAME)
        spark.catalog.dropTempView("queries")
    assert sorted(home.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("shop.absent", "has no table or view `shop`.`absent`. This session has no Hive metastore"),
        ("no.such.table", "has no table or view"),
        ("data/orders.csv", "is not a table's name"),
        (f"{NAME} WHERE x > 0", "is not a table's name"),
    ],
)
def test_a_bad_name_is_explained(home, run, tmp_path, name, cause):
    status, said = run("fit", name, "--format", "table", "--output", tmp_path)
    assert (status, cause in said) == (2, True), said
