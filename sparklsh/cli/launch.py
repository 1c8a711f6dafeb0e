"""Get a Spark session: the one that spark-submit prepared, or a quiet local one."""

import logging
import os
import re
import sys
import tempfile
import threading
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from pyspark.sql import SparkSession

from sparklsh.cli.java import check_java
from sparklsh.errors import InputError
from sparklsh.machine import memory_bytes
from sparklsh.spark.session import is_connect, setting

log = logging.getLogger("sparklsh")

_CONNECT_SECONDS = 20  # a server that is up answers well within this
_THROUGHPUT = "-XX:+UseParallelGC"  # the default collector is slow with blocks of a MiB
_QUICK_START = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
_LOCAL: dict[str, Any] = {"spark.ui.enabled": "false", "spark.driver.maxResultSize": "0"}
# These let the jobs on a small table start sooner.
_SMALL_JOBS = {
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.leafNodeDefaultParallelism": "1",  # so that one Python worker starts, not one a core
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
}


def starts_local_java(master: str | None, remote: str | None) -> bool:
    local = (master or "local").startswith("local") and not remote
    return local and not _is_provided()


def _is_provided() -> bool:
    """Say whether spark-submit, or the program that calls us, has prepared a session."""
    given = "PYSPARK_GATEWAY_PORT" in os.environ or "SPARK_REMOTE" in os.environ
    return given or SparkSession.getActiveSession() is not None


def connect(url: str) -> SparkSession:
    """Connect to a Spark Connect server, and give up soon if none answers."""
    address = urlsplit(url)
    if address.scheme != "sc" or not address.hostname:
        raise InputError("--remote must look like sc://HOST:PORT")
    try:
        from pyspark.sql.connect import client, session

        # Then only the server's limit bounds a model.
        channel = client.DefaultChannelBuilder(url, [("grpc.max_send_message_length", -1)])
        spark: Any = session.SparkSession.builder.channelBuilder(channel).getOrCreate()
        os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"  # as `remote` sets, for pyspark.ml
    except ImportError as error:
        raise InputError(f"--remote needs the `connect` extra of sparklsh ({error})") from None
    # The client would retry a server that is not there for ten minutes.
    asking = threading.Thread(target=_greet, args=(spark,), daemon=True)
    asking.start()
    asking.join(_CONNECT_SECONDS)
    if asking.is_alive():
        raise InputError(f"no Spark Connect server answers at {url}")
    return spark


def _greet(spark: SparkSession) -> None:
    with suppress(Exception):  # the command's first call will raise it again
        _ = spark.version


def start_spark(master: str | None, verbose: bool = False, small: bool = False) -> SparkSession:
    """Get a session. A local one for a `small` table is tuned to start soon, not to run fast."""
    if _is_provided():
        if master:
            log.warning("--master is ignored: spark-submit has already chosen one")
        is_ours = SparkSession.getActiveSession() is None
        spark = SparkSession.builder.getOrCreate()
        if is_ours and not verbose and _has_default_log(spark):
            spark.sparkContext.setLogLevel("WARN")  # INFO has every task, and whole query plans
        return spark
    check_java()
    master = master or "local[*]"  # even a small table's texts need all cores
    builder = (
        SparkSession.builder.master(master)
        .appName("sparklsh")
        .config("spark.ui.showConsoleProgress", "false")
    )
    half_mib = memory_bytes() // 2**20 // 2  # the Python workers need the other half
    os.environ.setdefault("SPARK_DRIVER_MEMORY", f"{max(1024, half_mib)}m")
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        builder = builder.config(map=_LOCAL | _SMALL_JOBS if small else _LOCAL)
        tuning = os.environ.get("SPARK_SUBMIT_OPTS")
        os.environ["SPARK_SUBMIT_OPTS"] = tuning or (_QUICK_START if small else _THROUGHPUT)
    return builder.getOrCreate() if verbose else _quietly(builder)


def _has_default_log(spark: SparkSession) -> bool:
    """Say whether Spark logs by its built-in profile, since no one has configured its log."""
    if is_connect(spark) or setting(spark, "spark.log.level"):
        return False
    jvm: Any = spark._jvm
    try:
        context = jvm.org.apache.logging.log4j.LogManager.getContext(False)
        return "org/apache/spark/log4j2-" in context.getConfigLocation().toString()
    except Exception:  # a platform with a logging system of its own
        return False


def _quietly(builder: SparkSession.Builder) -> SparkSession:
    """Start Java with a scratch file as its standard error, to keep its log off the terminal."""
    with tempfile.TemporaryFile("w+", errors="replace") as noise:
        terminal = os.dup(2)
        os.dup2(noise.fileno(), 2)
        try:
            spark = builder.getOrCreate()
        except Exception as error:
            noise.seek(0)
            causes = re.findall(r"(?m)^.*(?:Exception|Error)\b.*$", f"{error}\n{noise.read()}")
            raise InputError(f"Spark did not start: {(causes or [error])[0]}") from None
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
    spark.sparkContext.setLogLevel("OFF")
    return spark
