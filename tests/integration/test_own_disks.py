"""Paths on a disk that each host has to itself."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.helpers import PENGUINS
from tests.integration.test_cluster import run_steps

FIT = "fit(spark.range(9).selectExpr('array(float(id)) as features'))"
REFUSED = ["output", "save", "checkpoint", "file", "folder", "pattern", "large-csv", "model"]


@pytest.fixture(scope="module")
def said(cluster, package, tmp_path_factory):
    shared, private = tmp_path_factory.mktemp("shared"), cluster.network.private
    disk = cluster.driver.disk
    (disk / "in").mkdir()
    table = pd.DataFrame(np.random.default_rng(0).random((100_000, 2)), columns=["x", "y"])
    table.to_parquet(disk / "in/rows.parquet")
    table.to_csv(disk / "large.csv", index=False)
    shutil.copy(PENGUINS, disk)
    shutil.copytree(package.with_name("fit") / "model", disk / "model")
    output = "--k=3", "--on-invalid=skip", "--output", shared / "out"
    steps = {
        "output": ["fit", PENGUINS, "--output", private / "out"],
        "save": f"sparklsh.LSHKMeans(k=2).{FIT}.save('{private}/saved')",
        "checkpoint": f"sparklsh.LSHKMeans(k=2, checkpointDir='{private}/slots').{FIT}",
        "file": ["fit", private / "in/rows.parquet", *output],
        "folder": ["dedup", private / "in", "--output", shared / "out"],
        "pattern": ["fit", private / "in/*.parquet", *output],
        "large-csv": ["fit", private / "large.csv", *output],
        "model": ["predict", private / "model", PENGUINS, "--output", shared / "out"],
        "small-csv": ["fit", private / "penguins.csv", *output],
    }
    return run_steps(cluster, shared / "log", steps, {})


@pytest.mark.parametrize("step", REFUSED)
def test_a_path_that_the_executors_do_not_see_is_refused_before_any_work(said, step):
    status, output = said[step]
    assert status == 2, output[-4000:]
    assert "each machine has its own" in output
    assert "Features" not in output
    assert "Lost task" not in output


def test_a_refusal_leaves_nothing_behind(said, cluster):
    for host in cluster.network.hosts.values():
        assert not {"out", "saved", "slots"} & set(os.listdir(host.disk))


def test_a_small_csv_file_need_only_be_on_the_drivers_host(said):
    status, output = said["small-csv"]
    assert status == 0, output[-4000:]
