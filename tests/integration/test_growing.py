import subprocess

import numpy as np
import pandas as pd
import pytest

from tests.helpers import ROOT, summary_of
from tests.integration.processes import SPARK_HOME


@pytest.mark.xdist_group("cluster")  # whose tests share `spark_env`
def test_dedup_numbers_its_rows_once_while_the_cluster_gains_an_executor(
    package, spark_env, tmp_path
):
    rng = np.random.default_rng(0)
    originals = rng.standard_normal((28_800, 64), np.float32)
    sources = rng.permutation(np.append(np.arange(28_800), np.arange(3200)))
    rows = originals[sources] + 0.01 * rng.standard_normal((32_000, 64), np.float32)
    (tmp_path / "in").mkdir()
    for number, part in enumerate(np.split(np.arange(32_000), 16)):
        table = pd.DataFrame({"source": sources[part], "vector": list(rows[part])})
        table.to_parquet(tmp_path / f"in/{number}.parquet")
    settings = {
        "dynamicAllocation.enabled": "true",
        "dynamicAllocation.shuffleTracking.enabled": "true",
        "dynamicAllocation.minExecutors": 1,
        # The job asks for the second executor itself, so that load cannot bring it early.
        "dynamicAllocation.schedulerBacklogTimeout": "1h",
        "dynamicAllocation.executorIdleTimeout": "1h",
        "executor.memory": "1g",
        "executor.cores": 2,
        "sql.shuffle.partitions": 2,
        "ui.enabled": "false",
    }
    command = [SPARK_HOME / "bin/spark-submit", "--master", "local-cluster[2,2,1024]"]
    command += ["--py-files", package]
    command += [
        word for key, value in settings.items() for word in ("--conf", f"spark.{key}={value}")
    ]
    command += [
        ROOT / "tests/integration/growing_job.py",
        tmp_path / "in",
        "--output",
        tmp_path / "out",
    ]
    env = spark_env | {"SPARK_SCALA_VERSION": "2.13"}
    done = subprocess.run(
        command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-4000:]

    assert "grew from 2 to 4 cores" in done.stdout
    written = pd.read_parquet(tmp_path / "out/rows").set_index("id")
    marked = written.dropna(subset="duplicateOf")
    assert (len(written), len(marked), summary_of(tmp_path / "out")["duplicates"]) == (
        32_000,
        3200,
        3200,
    )
    assert marked.source.tolist() == written.source[marked.duplicateOf.astype(int)].tolist()
