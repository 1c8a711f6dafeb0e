import os
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import pytest

from tests.helpers import surface
from tests.integration.conftest import started, wait_for


@pytest.fixture(scope="module")
def job(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("input")
    rows = surface(70_000, 32)  # large enough for rounded rows and the kernel, here from a zip
    pd.DataFrame({"id": range(len(rows)), "features": list(rows)}).to_parquet(
        folder / "rows.parquet"
    )

    @contextmanager
    def running(output, log):
        # Enough iterations that a kill after the fourth always lands in mid-fit.
        flags = ["--algorithm=kmeans", "--k=500", "--sampler=signs", "--max-iter=12", "--tol=0"]
        # Were --master obeyed, there would be no executor to kill.
        command = cluster.submit(
            "fit.py",
            (folder / "rows.parquet").as_uri(),
            "--output",
            output,
            "--master",
            "local[1]",
            *flags,
        )
        with started(command, log, cluster.env) as process:
            yield process

    return running


def labels_in(output):
    return (
        pd.read_parquet(output / "assignments", columns=["id", "prediction"])
        .sort_values("id")
        .prediction.tolist()
    )


def finish(process, log):
    assert process.wait(400) == 0, log.read_text()[-4000:]


def wait_for_iteration(process, log, number):
    wait_for(
        lambda: f"iteration   {number}" in log.read_text() or process.poll() is not None,
        "an iteration",
    )
    assert process.poll() is None, log.read_text()[-4000:]


def newest_executor(worker):
    """A worker's other children are its launch script's zombie, and executors still leaving."""
    executors = []
    for child in psutil.Process(worker.pid).children():
        with suppress(psutil.NoSuchProcess):
            if "--executor-id" in child.cmdline():
                executors.append((child.create_time(), child.pid))
    return psutil.Process(max(executors)[1])


@pytest.fixture(scope="module")
def undisturbed(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    with job(folder / "out", folder / "log") as process:
        finish(process, folder / "log")
    return labels_in(folder / "out")


def test_losing_an_executor_changes_no_label(cluster, job, undisturbed, tmp_path):
    with job(tmp_path / "out", tmp_path / "log") as process:
        wait_for_iteration(process, tmp_path / "log", 3)
        newest_executor(cluster.workers[0]).kill()
        finish(process, tmp_path / "log")
    assert "Lost executor" in (tmp_path / "log").read_text()
    assert len(set(undisturbed)) == 500
    assert labels_in(tmp_path / "out") == undisturbed


def test_a_killed_driver_resumes_to_the_same_labels(job, undisturbed, tmp_path):
    with job(tmp_path / "out", tmp_path / "first") as process:
        wait_for_iteration(process, tmp_path / "first", 4)
    assert os.listdir(tmp_path / "out") == ["_sparklsh_checkpoint"]
    with job(tmp_path / "out", tmp_path / "second") as process:
        finish(process, tmp_path / "second")
    assert "resuming after iteration" in (tmp_path / "second").read_text()
    assert labels_in(tmp_path / "out") == undisturbed
