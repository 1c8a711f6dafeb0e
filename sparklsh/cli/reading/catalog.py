"""Open a table or view of Spark's catalog, and find the files that it is stored in."""

import re
from contextlib import redirect_stdout, suppress
from io import StringIO
from urllib.parse import unquote

from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import DataFrame, Row, SparkSession

from sparklsh.errors import InputError
from sparklsh.spark.session import setting

_COLUMNAR = ("parquet", "orc", "delta", "iceberg", "hudi")
_NOT_FOUND = re.compile(r"(TABLE_OR_VIEW|SCHEMA|CATALOG)_NOT_FOUND|REQUIRES_SINGLE_PART_NAMESPACE")
# A plan names the first path of each scan, as in `Location: InMemoryFileIndex [file:/a]`.
_SCANNED = re.compile(r"(?m)^Location: \w+ \[(.+?)(?:, \.\.\. \d+ entries)?\]$")


class TableName(str):
    """Marks an input as a name in the catalog, so that nothing takes it for a path."""

    __slots__ = ()


def open_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        frame = spark.table(name)
        _ = frame.schema  # Connect reads lazily
    except ParseException:
        raise InputError(
            f"{name!r} is not a table's name, which --format table asks for. Write "
            "[CATALOG.][DATABASE.]TABLE, with `backticks` around a part that has other signs"
        ) from None
    except AnalysisException as error:
        raise _unreadable(spark, name, str(error).partition("\n")[0]) from None
    return frame


def _unreadable(spark: SparkSession, name: str, cause: str) -> InputError:
    if not _NOT_FOUND.search(cause):
        return InputError(f"Spark cannot read the table {name}: {cause[:400]}")
    missing = re.search(r"view (`.*?`) cannot be found", cause)  # it may be one that a view reads
    message = f"Spark's catalog has no table or view {missing[1] if missing else name}"
    if setting(spark, "spark.sql.catalogImplementation") != "hive":
        message += (
            ". This session has no Hive metastore; configure your catalog through spark-submit or "
            "spark-defaults.conf, or use --remote"
        )
    return InputError(message)


def partition_columns(spark: SparkSession, name: str) -> list[str]:
    """List the columns that a table is partitioned by. A view has none."""
    with suppress(PySparkException):  # Spark 3.5 fails on a partition such as days(time)
        return [column.name for column in spark.catalog.listColumns(name) if column.isPartition]
    return []


def is_columnar(spark: SparkSession, name: str) -> bool:
    """Say whether a table is as quick to read again as Parquet. A view may hold any query."""
    return _details(spark, name).get("Provider", "").lower() in _COLUMNAR


def storage(spark: SparkSession, name: str) -> list[str]:
    """List the folders and files that Spark names for a table, or for those under a view."""
    # Neither a cached table nor one that a subquery reads is among the input files.
    frame = open_table(spark, name)
    files = frame.inputFiles()
    with redirect_stdout(StringIO()) as plan:
        frame.explain("formatted")
    scanned = _SCANNED.findall(plan.getvalue())
    folders = list(filter(None, [_details(spark, name).get("Location"), *scanned]))
    # Whether a folder's name is escaped depends on who reports it.
    return [*folders, *map(unquote, [*folders, *files])]


def _details(spark: SparkSession, name: str) -> dict[str, str]:
    """Return the catalog's facts about a table, which it lists after the columns."""
    rows: list[Row] = []
    with suppress(PySparkException):  # some catalogs refuse
        statement = "DESCRIBE TABLE EXTENDED IDENTIFIER(:name)"
        rows = spark.sql(statement, args={"name": str(name)}).collect()
    keys = [row[0] for row in rows]
    heading = "# Detailed Table Information"
    return {row[0]: row[1] for row in rows[keys.index(heading) :]} if heading in keys else {}
