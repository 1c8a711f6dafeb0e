"""Read Parquet files with Spark where it can, and with PyArrow otherwise."""

import re

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DateType, IntegralType, StringType, StructField, StructType

from sparklsh.cli.reading import arrow, partitions
from sparklsh.cli.reading.listing import File
from sparklsh.errors import InputError
from sparklsh.saved.folders import FileSystem

_MAGIC = b"PAR1"
# What Spark says of a type that it lacks (to Spark 3.5, float16 may be two bytes), and of a
# column whose type differs between files.
_BEYOND_SPARK = re.compile(
    r"PARQUET_TYPE_|Parquet type|UNSUPPORTED_TIME_TYPE|LogicalType\$_Fields|FIXED_LEN_BYTE_ARRAY"
    r"|DECIMAL_PRECISION_EXCEEDS|CANNOT_MERGE_|Failed merging schema"
)


def read_parquet(
    spark: SparkSession, system: FileSystem, path: str, files: list[File]
) -> DataFrame:
    if system.head(files[0].path, 4) != _MAGIC:
        raise InputError(f"{files[0].path} is not a Parquet file")
    reader = spark.read.option("mergeSchema", len(files) > 1)
    paths = [file.literal for file in files]
    # Spark adds the keys of a plain tree of key=value folders at no cost.
    is_tree = bool(files[0].keys) and _is_tree_of_keys(system, path, files)
    if is_tree:
        reader = reader.option("basePath", path)
    try:
        frame = reader.parquet(*paths)
        schema = frame.schema  # Connect reads lazily
    except Exception as error:  # its class depends on the version and on the number of files
        if not _BEYOND_SPARK.search(str(error)):
            raise
        return arrow.read_parquet(spark, files)
    if not is_tree:
        return partitions.joined(frame, files)
    as_written = StructType([_as_written(field, files) for field in schema])
    return frame if as_written == schema else reader.schema(as_written).parquet(*paths)


def _is_tree_of_keys(system: FileSystem, path: str, files: list[File]) -> bool:
    """Say whether the path is a folder in which every file lies under all keys, as key=value/."""
    root = path.rstrip("/").rpartition("/")[2]
    depth = len(files[0].keys)
    shape = re.compile(rf"/{re.escape(root)}(/[^/=]+=[^/]+){{{depth}}}/[^/]+$")
    return system.size(path) == -1 and all(shape.search(file.path) for file in files)


def _as_written(field: StructField, files: list[File]) -> StructField:
    """Make a key text unless Spark's type keeps it whole: `store=007` is not 7."""
    if field.name not in files[0].keys or isinstance(field.dataType, DateType):
        return field
    is_whole = isinstance(field.dataType, IntegralType)
    if is_whole and partitions.are_integers(files, field.name):
        return field
    return StructField(field.name, StringType())


def saved_schema(system: FileSystem, file: File) -> pa.Schema:
    """Read a file's schema from its footer. Spark does not pass on pandas' metadata."""
    length = int.from_bytes(system.tail(file.path, 8)[:4], "little")
    try:
        return pq.read_schema(pa.BufferReader(_MAGIC + system.tail(file.path, length + 8)))
    except (pa.ArrowException, OSError):  # an encrypted footer, or a type that is newer
        return pa.schema([])
