"""The commands on three hosts, with their input and output in an S3 store."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparklsh
from tests.cli.test_neighbors import lists_of, recall_of
from tests.cli.test_output import contents
from tests.helpers import ROOT, summary_of, surface, with_twins
from tests.integration.processes import wait_for
from tests.integration.s3 import BUCKET

# Enough rows for rounding, mini-batches and the kernel, which here runs from a zip. Enough passes
# that a fault after the first always lands in mid-fit.
FIT = ["--algorithm=kmeans", "--k=500", "--sampler=signs", "--mini-batches=3"]
FIT += ["--max-iter=5", "--tol=0"]
# Spark would wait two minutes for a silent host.
IMPATIENT = {"spark.network.timeout": "20s", "spark.network.timeoutInterval": "2s"}
IMPATIENT |= {"spark.executor.heartbeatInterval": "2s"}
SHARD_SIZE = "spark.sparklsh.neighbors.shardSize"


def run_steps(cluster, log, steps, settings):
    """Run `commands_job.py`, and return each step's exit status and output."""
    program = Path(__file__).with_name("commands_job.py")
    with cluster.submitted(log, program, json.dumps(steps, default=str), settings=settings) as job:
        finish(job, log)
    found = re.findall(r"(?s)\nBEGIN (\S+)\n(.*?)\nEND (\d+)", log.read_text())
    return {name: (int(status), output) for name, output, status in found}


def finish(job, log):
    assert job.wait(600) == 0, log.read_text()[-4000:]


def wait_for_pass(job, log, number):
    line = f"iteration   {number}"
    wait_for(lambda: line in log.read_text() or job.poll() is not None, "a pass")
    assert job.poll() is None, log.read_text()[-4000:]


def sorted_rows(folder, *columns):
    return pd.read_parquet(folder, columns=["id", *columns]).sort_values("id", ignore_index=True)


def assert_same_fit(found, expected):
    models = [sparklsh.load(folder / "model") for folder in (found, expected)]
    np.testing.assert_array_equal(*(model.centers for model in models))
    labels = [sorted_rows(folder / "assignments", "prediction") for folder in (found, expected)]
    pd.testing.assert_frame_equal(*labels)
    assert labels[0].prediction.nunique() == 500


def commands(root):
    new = f"{root}/in/new"
    return {
        "fit": ["fit", f"{root}/in/rows", "--output", f"{root}/out/fit", *FIT],
        "predict": ["predict", f"{root}/out/fit/model", new, "--output", f"{root}/out/predict"],
        "dedup": ["dedup", f"{root}/in/twins", "--output", f"{root}/out/dedup"],
        "neighbors": neighbors(root, "neighbors"),
    }


def neighbors(root, output):
    against = "--against", f"{root}/in/reference"
    return ["neighbors", f"{root}/in/new", *against, "--output", f"{root}/out/{output}"]


def neighbor_steps(root):
    """An index is saved whole and loaded as shards, then saved as shards and loaded whole."""
    reference, queries = (f"spark.read.parquet('{root}/in/{n}')" for n in ("reference", "new"))

    def loaded(name):
        return (
            f"model = sparklsh.LSHNeighborsModel.load('{root}/{name}')\n"
            f"model.transform({queries}).write.parquet('{root}/out/{name}/rows')\n"
            "print('shards:', model.summary.shards)\n"
        )

    return {
        "index": f"sparklsh.LSHNeighbors().fit({reference}).save('{root}/saved-whole')",
        "set": f"spark.conf.set('{SHARD_SIZE}', '2m')",
        "sharded": neighbors(root, "sharded"),
        "saved-whole": loaded("saved-whole") + f"model.save('{root}/saved-shards')",
        "unset": f"spark.conf.unset('{SHARD_SIZE}')",
        "saved-shards": loaded("saved-shards"),
    }


@pytest.fixture(scope="module")
def local(cluster, tmp_path_factory):
    """A folder with the input in `in`, and local mode's results in `out`."""
    folder = tmp_path_factory.mktemp("local")
    tables = {"rows": surface(70_000), "new": surface(5000, seed=1), "twins": with_twins(6000, 600)}
    tables["reference"] = surface(21_000, seed=2)  # a small one would be searched exactly
    for name, rows in tables.items():
        (folder / "in" / name).mkdir(parents=True)
        for number, part in enumerate(np.array_split(np.arange(len(rows)), 4)):
            table = pd.DataFrame({"id": part, "features": list(rows[part])})
            table.to_parquet(folder / f"in/{name}/{number}.parquet")
    said = run_steps(cluster, folder / "log", commands(folder), {"spark.master": "local[1]"})
    assert [status for status, _ in said.values()] == [0, 0, 0, 0], said
    return folder


@pytest.fixture(scope="module")
def on_hosts(cluster, store, local, tmp_path_factory):
    """A copy of what the same commands, and two nights, wrote to S3; and what each said."""
    folder = tmp_path_factory.mktemp("on-hosts")
    store.copy(local / "in", f"{BUCKET}/in")
    steps = commands(BUCKET) | neighbor_steps(BUCKET)
    root = f"{BUCKET}/out/nightly"
    for date in ("2026-03-01", "2026-03-02"):
        copy = f"copy('{BUCKET}/out/fit', '{root}/runs/{date}')"
        steps[f"copy-{date}"] = f"sparklsh.spark.filesystem.file_system(spark).{copy}"
        steps[date] = ["nightly", "publish", "--root", root, "--date", date]
    said = run_steps(cluster, folder / "log", steps, store.settings)
    assert [status for status, _ in said.values()] == [0] * len(steps), said
    store.copy(f"{BUCKET}/out", folder / "out")
    return folder / "out", {name: output for name, (_, output) in said.items()}


def test_a_fit_gives_local_modes_model(on_hosts, local):
    out, _ = on_hosts
    assert_same_fit(out / "fit", local / "out/fit")
    assert summary_of(out / "fit")["sampler"] == "signs"
    assert sorted(os.listdir(out / "fit")) == sorted(os.listdir(local / "out/fit"))


def test_predict_gives_local_modes_labels(on_hosts, local):
    outs = on_hosts[0], local / "out"
    found, expected = (sorted_rows(out / "predict/assignments", "prediction") for out in outs)
    pd.testing.assert_frame_equal(found, expected)
    assert found.prediction.count() == 5000


def test_dedup_marks_local_modes_rows_and_logs_no_query_plan(on_hosts, local):
    out, said = on_hosts
    found, expected = (sorted_rows(f / "dedup/rows", "duplicateOf") for f in (out, local / "out"))
    pd.testing.assert_frame_equal(found, expected)
    assert found.duplicateOf.count() > 100
    assert "+- " not in said["dedup"]


def test_neighbors_are_local_modes_whether_broadcast_or_in_shards(on_hosts, local):
    out, said = on_hosts
    expected = lists_of(local / "out/neighbors")
    assert recall_of(expected, surface(5000, seed=1), surface(21_000, seed=2)) >= 0.95
    for name in ("neighbors", "sharded", "saved-whole", "saved-shards"):
        assert lists_of(out / name) == expected, name
    whole, sharded = summary_of(out / "neighbors"), summary_of(out / "sharded")
    assert whole["recall"] == summary_of(local / "out/neighbors")["recall"]
    assert whole["audited_queries"] > 0
    assert whole["shards"] == 1 < sharded["shards"]
    assert f"shards: {sharded['shards']}\n" in said["saved-whole"]
    assert "shards: 1\n" in said["saved-shards"]


def test_a_second_night_replaces_latest(on_hosts):
    published = on_hosts[0] / "nightly/published"
    assert sorted(os.listdir(published)) == ["2026-03-01", "2026-03-02", "LATEST"]
    assert (published / "LATEST").read_text() == "2026-03-02"


def test_a_model_opens_from_the_store_without_spark(on_hosts, store, local):
    code = f"import sparklsh; print(sparklsh.load('{BUCKET}/out/fit').centers.sum())"
    assert float(store.python(code)) == sparklsh.load(local / "out/fit").centers.sum()


SWAPS = """
import sys
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.swap import replacing
files, folder = ArrowFiles(), sys.argv[1]
for night in ("first", "second"):
    with replacing(files, folder, ["rows"]) as staging:
        files.write_text(f"{staging}/rows/{night}", night)
    files.replace_text(f"{folder}/LATEST", night)
"""


@pytest.mark.xdist_group("cluster")
def test_pyarrow_replaces_results_in_the_store_as_a_connect_server_would(store, tmp_path):
    store.python(SWAPS, f"{BUCKET}/swapped")
    store.copy(f"{BUCKET}/swapped", tmp_path)
    assert contents(tmp_path) == {"LATEST": "second", "rows/second": "second"}


def fitting(cluster, log, output, settings):
    # Were --master obeyed, there would be no worker to lose.
    arguments = f"{BUCKET}/in/rows", "--output", output, "--overwrite", "--master=local[1]", *FIT
    return cluster.submitted(log, ROOT / "jobs/fit.py", *arguments, settings=settings)


def test_a_killed_driver_leaves_the_old_results_and_resumes_to_the_same_model(
    cluster, store, on_hosts, local, tmp_path
):
    output = f"{BUCKET}/resumed"
    store.copy(local / "out/predict", output)
    with fitting(cluster, tmp_path / "first", output, store.settings) as job:
        wait_for_pass(job, tmp_path / "first", 3)
    store.copy(output, tmp_path / "killed")
    assert sorted(os.listdir(tmp_path / "killed")) == ["_sparklsh_checkpoint", "assignments"]
    assert len(pd.read_parquet(tmp_path / "killed/assignments")) == 5000

    with fitting(cluster, tmp_path / "second", output, store.settings) as job:
        finish(job, tmp_path / "second")
    assert "resuming after iteration" in (tmp_path / "second").read_text()
    store.copy(output, tmp_path / "out")
    assert_same_fit(tmp_path / "out", local / "out/fit")
    assert sorted(os.listdir(tmp_path / "out")) == sorted(os.listdir(local / "out/fit"))


def test_a_worker_whose_link_is_cut_costs_only_time(cluster, store, on_hosts, local, tmp_path):
    log, worker = tmp_path / "log", cluster.network.hosts["worker2"]
    with fitting(cluster, log, f"{BUCKET}/cut", store.settings | IMPATIENT) as job:
        wait_for_pass(job, log, 1)
        with cluster.network.cut_off(worker):
            finish(job, log)
    assert re.search(rf"Lost executor \d+ on {worker.name}", log.read_text())
    store.copy(f"{BUCKET}/cut", tmp_path / "out")
    assert_same_fit(tmp_path / "out", local / "out/fit")


def test_a_link_that_is_cut_after_the_last_task_does_not_fail_the_job(cluster, tmp_path):
    log, program = tmp_path / "log", Path(__file__).with_name("releasing_job.py")
    settings = {"spark.network.timeout": "11s", "spark.network.timeoutInterval": "11s"}
    with cluster.submitted(log, program, tmp_path / "go", settings=IMPATIENT | settings) as job:
        wait_for(lambda: "cached 1000" in log.read_text() or job.poll() is not None, "the cache")
        with cluster.network.cut_off(cluster.network.hosts["worker1"]):
            (tmp_path / "go").touch()
            finish(job, log)
