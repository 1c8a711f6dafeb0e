"""Fit each day's data from the last good model, check the result, and publish it.

Airflow's environment needs no sparklsh: every step runs under spark-submit. The settings are
environment variables, listed in docs/airflow.md.
"""

import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG
from airflow.timetables.interval import CronDataIntervalTimetable

HOME = Path(os.environ.get("SPARKLSH_HOME", Path(__file__).resolve().parents[2]))
INPUT = os.environ.get("SPARKLSH_INPUT", "/data/input/{date}")
ROOT = os.environ.get("SPARKLSH_ROOT", "/data/clusters")
JOB_FILE = os.environ.get("SPARKLSH_JOB_FILE", str(HOME / "conf" / "job.toml"))
# A scheduled run's logical date is the day before it starts. One that is triggered by hand may have
# none, and then takes the last whole day too.
DAY = "dag_run.logical_date or dag_run.run_after - macros.timedelta(days=1)"
DATE = "{{ (" + DAY + ").strftime('%Y-%m-%d') }}"


def spark_settings() -> dict[str, str]:
    """For --conf, since --properties-file would make Spark drop the site's own defaults."""
    lines = (HOME / "conf" / "spark-defaults.conf").read_text().splitlines()
    entries = (re.match(r"\s*([^#\s=]+)[\s=]+(.*\S)", line) for line in lines)
    return {entry[1]: entry[2] for entry in entries if entry}


def step(name: str, *arguments: str, retries: int = 0) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=name,
        name=f"sparklsh-{name}-{DATE}",
        conn_id="spark_default",
        deploy_mode="client",  # a standalone cluster runs Python jobs in no other mode
        application=str(HOME / "jobs" / "nightly.py"),
        py_files=os.environ.get("SPARKLSH_PY_FILES"),
        conf=spark_settings(),
        application_args=[name, *arguments, "--root", ROOT, "--date", DATE, "--config", JOB_FILE],
        retries=retries,
        retry_delay=timedelta(minutes=5),
    )


with DAG(
    "sparklsh_nightly",
    # With a plain cron string, Airflow 3 would date a run by its start.
    schedule=CronDataIntervalTimetable("0 2 * * *", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,  # each night starts from the one before
) as dag:
    # A retried fit resumes from its checkpoint. A failed gate would only fail again.
    fit = step("fit", INPUT.replace("{date}", DATE), retries=2)
    fit >> step("gate") >> step("publish", retries=2)
