import json
import os
import subprocess
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import ROOT, blobs
from tests.integration.cluster import URL
from tests.integration.processes import SPARK_HOME

# `dag.test()` does not raise when a task fails, so the states are printed to be checked.
RUN_DAG = """
import json, os, sys
from datetime import datetime
sys.path.insert(0, os.environ["AIRFLOW__CORE__DAGS_FOLDER"])
from sparklsh_nightly import dag
run = dag.test(logical_date=datetime.fromisoformat(sys.argv[1] + "T02:00:00+00:00"))
tasks = {task.task_id: task.state for task in run.get_task_instances()}
print("STATES", json.dumps({"run": run.state} | tasks))
"""
# The run that the scheduler would make next, and the spark-submit command of its first task.
NEXT_RUN = """
import json
from types import SimpleNamespace
from airflow.serialization.serialized_objects import DagSerialization
from sparklsh_nightly import dag
scheduled = DagSerialization.from_dict(DagSerialization.to_dict(dag))
info = scheduled.next_dagrun_info(last_automated_run_info=None)
task = dag.get_task("fit")
task.render_template_fields({"dag_run": SimpleNamespace(logical_date=info.logical_date)})
facts = str(info.run_after.date()), task.application_args, task.conf, task.properties_file
print("NEXT", json.dumps(facts))
"""
PASSED = {"run": "success", "fit": "success", "gate": "success", "publish": "success"}


@pytest.fixture
def run_dag(cluster, tmp_path):
    programs = Path(os.environ["AIRFLOW_ENV"]) / "bin"
    (tmp_path / "job.toml").write_text('algorithm = "kmeans"\nexclude = ["id"]')
    env = cluster.env_on(cluster.driver) | {
        "PATH": f"{SPARK_HOME / 'bin'}:{os.environ['PATH']}",
        "AIRFLOW_HOME": str(tmp_path / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs/dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": URL}),
        "SPARKLSH_INPUT": str(tmp_path / "{date}.csv"),
        "SPARKLSH_ROOT": str(tmp_path / "clusters"),
        "SPARKLSH_JOB_FILE": str(tmp_path / "job.toml"),
        "SPARKLSH_PY_FILES": str(cluster.package),
    }
    subprocess.run(
        [programs / "airflow", "db", "migrate"], env=env, check=True, capture_output=True
    )

    def run(date, rows):
        pd.DataFrame(rows, columns=["x", "y"]).to_csv(tmp_path / f"{date}.csv", index_label="id")
        done = subprocess.run(
            cluster.driver.command(programs / "python", "-c", RUN_DAG, date),
            env=env,
            capture_output=True,
            text=True,
            timeout=900,
        )
        (tmp_path / f"{date}.log").write_text(done.stdout + done.stderr)
        assert "STATES" in done.stdout, done.stderr[-4000:]
        return json.loads(done.stdout.split("STATES")[-1].splitlines()[0])

    return run


def test_nights_keep_their_cluster_ids_and_a_failed_gate_publishes_nothing(run_dag, tmp_path):
    published = tmp_path / "clusters/published"

    def labels(date):
        return (
            pd.read_parquet(tmp_path / f"clusters/runs/{date}/assignments")
            .sort_values("id")
            .prediction.to_numpy()
        )

    def contents():
        return {path: path.read_bytes() for path in published.rglob("*") if path.is_file()}

    rows, truth = blobs(5, 100, gap=20)
    assert run_dag("2026-03-01", rows[truth < 4]) == PASSED
    assert run_dag("2026-03-02", rows + 0.2) == PASSED
    summary = json.loads((published / "2026-03-02/summary.json").read_text())
    assert (summary["k"], summary["warm_start"]) == (5, f"{published}/2026-03-01/model")
    second = labels("2026-03-02")
    np.testing.assert_array_equal(second[truth < 4], labels("2026-03-01"))

    assert run_dag("2026-03-02", rows + 0.2) == PASSED
    np.testing.assert_array_equal(labels("2026-03-02"), second)

    before = contents()
    blurred = rows + 2 * np.random.default_rng(0).standard_normal(rows.shape)
    assert run_dag("2026-03-03", blurred) == {
        "run": "failed",
        "fit": "success",
        "gate": "failed",
        "publish": "upstream_failed",
    }
    assert contents() == before
    assert (published / "LATEST").read_text() == "2026-03-02"


def test_a_scheduled_run_reads_the_last_whole_day_and_keeps_the_sites_settings(tmp_path):
    done = subprocess.run(
        [Path(os.environ["AIRFLOW_ENV"]) / "bin/python", "-c", NEXT_RUN],
        env=os.environ | {"AIRFLOW_HOME": str(tmp_path)},
        cwd=ROOT / "jobs/dags",
        capture_output=True,
        text=True,
    )
    assert "NEXT" in done.stdout, done.stderr[-4000:]
    starts, arguments, settings, properties = json.loads(done.stdout.split("NEXT")[-1])
    assert arguments[1] == f"/data/input/{date.fromisoformat(starts) - timedelta(days=1)}"
    assert (settings["spark.executor.memory"], properties) == ("2g", None)
