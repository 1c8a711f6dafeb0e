"""Getting a Spark session: the one that spark-submit prepared, or a quiet local one."""

import logging
import os
import re
import sys
import tempfile

from pyspark.sql import SparkSession

from sparklsh.cli.java import check_java
from sparklsh.errors import InputError
from sparklsh.machine import memory_bytes

log = logging.getLogger("sparklsh")


def driver_memory() -> str:
    """Half of the machine, or of the container: the Python workers need the rest."""
    return f"{max(1024, memory_bytes() >> 21)}m"


def start_spark(master: str | None, verbose: bool = False) -> SparkSession:
    if "PYSPARK_GATEWAY_PORT" in os.environ or SparkSession.getActiveSession():
        if master:
            log.warning("--master is ignored: spark-submit has already chosen one")
        return SparkSession.builder.getOrCreate()
    check_java()
    master = master or "local[*]"
    builder = (
        SparkSession.builder.master(master)
        .appName("sparklsh")
        .config("spark.ui.showConsoleProgress", "false")
    )
    os.environ.setdefault("SPARK_DRIVER_MEMORY", driver_memory())
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        builder = builder.config("spark.ui.enabled", "false").config(
            "spark.driver.maxResultSize", "0"
        )
    return builder.getOrCreate() if verbose else _quietly(builder)


def _quietly(builder: SparkSession.Builder) -> SparkSession:
    """Java inherits a scratch file as its standard error, so its log stays off the terminal."""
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
