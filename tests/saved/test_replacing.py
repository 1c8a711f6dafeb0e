"""Replacing results through Spark's own file systems."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from sparklsh import LSHCoClustering, LSHCoClusteringModel, LSHKMeans
from sparklsh.cli.output import Output
from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles
from sparklsh.spark.filesystem import HadoopFiles, file_system
from tests.cli.test_output import OLD, contents, files_in, half_swapped, write


def own_store(folder):
    """Hadoop's settings that make own://localhost/data stand for a local folder."""
    return {
        "fs.own.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
        "fs.viewfs.mounttable.localhost.link./data": folder.as_uri(),
    }


def test_no_spelling_of_an_input_gets_it_replaced(spark, tmp_path):
    root = tmp_path / "a b+c%20"
    write(root, {"o/rows/a.csv": "1", "o/other.csv": "1", "_hidden/rows/a.csv": "1"})
    (root / "link").symlink_to("o")
    (root / "links").mkdir()
    (root / "links/a.csv").symlink_to("../o/rows/a.csv")
    files = file_system(spark)
    relative = os.path.relpath(root, files.qualified(".").removeprefix("file:"))
    names = ["o/rows", "o", "", "o/*", "*/r?ws/*.csv", "{o,p}/rows", "link/rows", "links", "o/../o"]
    sources = [f"{root}/{name}" for name in names] + [f"file://{root}/o", f"{relative}/o"]
    for source in sources:
        for output in (f"{root}/o", f"file:{root}/link/"):
            with pytest.raises(InputError, match="would be replaced"):
                Output(files, output, ("rows",), True, [f"{root}/o/other.csv", source])
    Output(files, f"{root}/o", ("rows",), True, [f"{root}/o/*.csv", f"{root}/absent"])
    Output(files, f"{root}/_hidden", ("rows",), True, [str(root)])


def test_hadoop_recovers_what_pyarrow_left(spark, tmp_path):
    class Impatient(HadoopFiles):
        silent_seconds = 0.01

    half_swapped(tmp_path / "o")
    Output(Impatient(spark), f"{tmp_path}/elsewhere", ("rows",), False, [f"{tmp_path}/o/embedded"])
    assert contents(tmp_path / "o") == OLD


@pytest.mark.parametrize("system", [HadoopFiles, lambda _: ArrowFiles()], ids=["hadoop", "arrow"])
def test_a_reader_of_a_replaced_text_finds_the_old_one_or_the_new(spark, tmp_path, system):
    files, latest, seen = system(spark), tmp_path / "LATEST", set()
    files.replace_text(str(latest), "old")
    with ThreadPoolExecutor(1) as pool, latest.open() as opened_before:
        writing = pool.submit(files.replace_text, str(latest), "new")
        while not writing.done():
            seen.add(latest.read_text())
        writing.result()
        assert opened_before.read() == "old"
    assert seen <= {"old", "new"}
    assert (os.listdir(tmp_path), latest.read_text()) == (["LATEST"], "new")


def test_a_failed_save_keeps_the_old_model_and_no_save_keeps_a_password(spark, tmp_path):
    path = str(tmp_path / "saved")
    LSHKMeans(k=3, checkpointDir="s3a://me:secret@bucket/a").save(path)
    before = contents(tmp_path / "saved")
    assert json.loads(before["metadata/part-00000.txt"])["paramMap"] == {
        "k": 3,
        "checkpointDir": "s3a://bucket/a",
    }

    class Failing(LSHKMeans):
        def _save_data(self, spark, path):
            write(path, {"data/part": "half"})
            raise OSError("the disk is full")

    for target in (path, str(tmp_path / "new")):
        with pytest.raises(OSError, match="full"):
            Failing().write().overwrite().save(target)
    assert contents(tmp_path / "saved") == before
    assert (os.listdir(tmp_path), os.listdir(path)) == (["saved"], ["metadata"])


def test_a_stage_loads_from_a_path_with_a_colon(spark, tmp_path):
    """Hadoop cannot match a pattern below such a folder."""
    LSHKMeans(k=4).save(str(tmp_path / "saved"))
    (tmp_path / "T10:00").mkdir()
    (tmp_path / "saved").rename(tmp_path / "T10:00/saved")
    assert LSHKMeans.load(f"{tmp_path}/T10:00/saved").getK() == 4


@pytest.mark.slow
def test_a_model_can_be_saved_over_the_folder_that_it_came_from(spark, tmp_path):
    pairs = [(a, b) for a in range(12) for b in range(12) if a % 2 == b % 2]
    fitted = LSHCoClustering(maxIter=2).fit(spark.createDataFrame(pairs, ["row", "col"]))
    fitted.save(path := str(tmp_path / "saved"))
    loaded = LSHCoClusteringModel.load(path)
    loaded.write().overwrite().save(path)
    for model in (loaded, LSHCoClusteringModel.load(path)):
        assert sorted(model.rowClusters.collect()) == sorted(fitted.rowClusters.collect())


def test_a_password_in_a_path_is_in_no_message(run, tmp_path):
    """A `file:` URI with a login connects to nothing."""
    path = f"file://me:secret@localhost{tmp_path}/absent"
    for flags in ([], ["--verbose"]):
        status, said = run("predict", path, path, "--output", path, *flags)
        assert (status != 0, "absent" in said, "secret" in said) == (True, True, False)


@pytest.mark.slow
def test_dedup_keeps_the_latest_copy_and_names_no_password(spark, run, tmp_path):
    for key, value in own_store(tmp_path).items():
        spark.conf.set(key.replace("localhost", "me:secret@localhost"), value)
        spark.conf.set(key, value)
    root, days = "own://me:secret@localhost/data", ["9/30/2026", "10/1/2026"]
    pd.DataFrame({"day": days, "v": [[1.0, 0.5]] * 2}).to_parquet(tmp_path / "in.parquet")
    dedup = "dedup", f"{root}/in.parquet", "--priority", "day", "--overwrite", "--output"

    status, said = run(*dedup, f"{root}/o", "--against", f"{root}/in.parquet")
    assert (status, "secret" in said) == (0, False), said
    assert not [file for file in files_in(tmp_path / "o") if b"secret" in file.read_bytes()]
    assert pd.read_parquet(tmp_path / "o/reference").day.tolist() == days

    assert run(*dedup, tmp_path / "o")[0] == 0
    rows = pd.read_parquet(tmp_path / "o/rows")
    assert list(rows) == ["id", "day", "v", "duplicateOf"]
    assert rows.day[rows.duplicateOf.isna()].tolist() == ["10/1/2026"]
    assert sorted(os.listdir(tmp_path / "o")) == ["report.html", "rows", "summary.json"]
