"""Refusing, up front, the combinations of versions in which Arrow fails deep inside a job."""

import re

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql.pandas.utils import require_minimum_pyarrow_version

from sparklsh.errors import InputError
from sparklsh.spark.session import is_connect

_NEWEST_JAVA_FOR_SPARK_3 = 20  # its Arrow reaches into a constructor that Java 21 changed


def check_versions(spark: SparkSession) -> None:
    try:
        require_minimum_pyarrow_version()
    except ImportError as error:
        raise InputError(
            f"PyArrow {pa.__version__} is too old for this PySpark; upgrade it ({error})"
        ) from None
    if not is_connect(spark) and spark.version.startswith("3."):
        check_java_for_spark(spark.version, spark._jvm.System.getProperty("java.version"))  # type: ignore[union-attr]


def check_java_for_spark(spark: str, java: str) -> None:
    major = int(re.findall(r"\d+", java)[0])
    if spark.startswith("3.") and major > _NEWEST_JAVA_FOR_SPARK_3:
        raise InputError(
            f"Spark {spark} cannot use Arrow on Java {major}. Point JAVA_HOME at Java 17, or "
            "upgrade to PySpark 4"
        )
