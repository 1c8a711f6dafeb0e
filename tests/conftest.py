import os
import sys

import pytest
from hypothesis import settings
from pyspark.sql import SparkSession

from sparklsh.cli.main import main
from sparklsh.search.kernels import tuned
from tests.helpers import QUICK_JVM, ROOT

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["PYSPARK_PYTHON"] = sys.executable
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# These cut what each job costs, whatever its size. The tests on a cluster keep Spark's defaults.
TINY_JOBS = {
    "spark.python.daemon.module": "tests.daemon",
    "spark.python.sql.dataFrameDebugging.enabled": "false",  # it walks the stack for each column
    "spark.sql.artifact.isolation.enabled": "false",  # it asks the driver for each generated class
    "spark.sql.codegen.cache.maxEntries": "5000",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.ui.explainMode": "simple",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder = item.path.parent.name
        if folder == "integration":
            item.add_marker(pytest.mark.slow)
        # Spark's version matters to all of `spark`, the slow tests included.
        if folder == "spark" or not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.oldest)
        if shared := {"spark", "cluster"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(shared.pop()))


@pytest.fixture
def in_spark(monkeypatch):
    """Small tables are otherwise fitted on the driver."""
    monkeypatch.setattr("sparklsh.spark.packing.DRIVER_VALUES", 0)


@pytest.fixture
def run(spark, capsys):
    """A command in this process: its exit status, and all that it said."""

    def command(*arguments):
        status = main(list(map(str, arguments)))
        return status, "".join(capsys.readouterr())

    return command


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.memory", "2g")
        # Small enough that every test also exercises the limit.
        .config("spark.driver.maxResultSize", "4m")
        .config("spark.driver.extraJavaOptions", f"{QUICK_JVM} -Xms2g -XX:MetaspaceSize=512m")
        .config("spark.executorEnv.PYTHONPATH", str(ROOT))
        .config(map=TINY_JOBS)
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture(params=["numba", "numpy"])
def path(request, monkeypatch):
    """With the kernels, and as if Numba were not installed."""
    if request.param == "numpy":
        for name in ("scan", "sums", "collisions", "densities", "neighbours", "routing"):
            monkeypatch.setitem(sys.modules, f"sparklsh.search.kernels.{name}", None)
    tuned.cache_clear()
    yield request.param
    tuned.cache_clear()
