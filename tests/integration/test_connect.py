import os
import subprocess
import sys

import numpy as np
import pandas as pd

from tests.helpers import PENGUINS, QUICK_JVM, ROOT, summary_of
from tests.integration.processes import SPARK_HOME, clean_env, free_port, started, wait_for
from tests.saved.test_replacing import own_store


def test_fit_transform_save_and_load_on_a_connect_server(spark_home, tmp_path):
    port, log = free_port(), tmp_path / "server.log"
    server = [
        *(SPARK_HOME / "bin/spark-submit", "--master", "local[2]"),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *(
            "--conf",
            "spark.connect.grpc.binding.address=127.0.0.1",
            "--conf",
            f"spark.connect.grpc.binding.port={port}",
        ),
        *("--conf", "spark.ui.enabled=false", "--conf", "spark.sql.shuffle.partitions=2"),
        *("--conf", f"spark.connect.grpc.maxInboundMessageSize={400 << 20}"),
        *(f"--conf=spark.hadoop.{key}={value}" for key, value in own_store(tmp_path).items()),
        *("--driver-memory", "3g", "spark-internal"),
    ]
    env = clean_env(
        SPARK_HOME=spark_home,
        PYSPARK_PYTHON=sys.executable,
        PYTHONPATH=ROOT,
        JAVA_TOOL_OPTIONS=QUICK_JVM,
    )
    with started(server, log, env):
        wait_for(lambda: "server started" in log.read_text(), "the Connect server")
        # A process of its own: PySpark cannot be a Connect client beside a classic session.
        client = [
            os.environ.get("CONNECT_PYTHON", sys.executable),  # .ci/run's has only pyspark-client
            "-m",
            "tests.integration.connect_client",
            f"sc://127.0.0.1:{port}",
            tmp_path,
        ]
        done = subprocess.run(
            client, cwd=ROOT, env=clean_env(), capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, done.stderr[-4000:]
        flags = "--on-invalid", "skip", "--remote", f"sc://127.0.0.1:{port}", "--output"
        bills = "--features", "bill_length_mm,bill_depth_mm", "--distance", "euclidean"
        for command in (
            ("neighbors", PENGUINS, *bills, "--k", "2", *flags, tmp_path / "near"),
            ("fit", PENGUINS, "--exclude", "year", *flags, tmp_path / "fit"),
            ("predict", tmp_path / "fit/model", PENGUINS, *flags, tmp_path / "new"),
        ):
            done = subprocess.run(
                [sys.executable, "-m", "sparklsh", *command],
                cwd=ROOT,
                env=clean_env(),
                capture_output=True,
                text=True,
                timeout=600,
            )
            assert done.returncode == 0, done.stderr[-4000:]
    assert summary_of(tmp_path / "fit")["k"] == 3
    near = pd.read_parquet(tmp_path / "near/rows").dropna(subset="neighbors")
    places = near[["bill_length_mm", "bill_depth_mm"]].to_numpy(float)
    gaps = np.sort(np.linalg.norm(places[:, None] - places, axis=2))[:, 1:3]
    found = [[pair["distance"] for pair in pairs] for pairs in near.neighbors]
    np.testing.assert_allclose(found, gaps, atol=1e-9)
    assert pd.read_parquet(tmp_path / "new/assignments").equals(
        pd.read_parquet(tmp_path / "fit/assignments")
    )
