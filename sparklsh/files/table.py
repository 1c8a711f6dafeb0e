"""Any supported input as a table."""

import re
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.engine.store.filesystem import ArrowFiles, FileSystem, file_system
from sparklsh.errors import InputError
from sparklsh.files import arrow
from sparklsh.files.listing import File, data_files, list_files, table_format
from sparklsh.files.npy import read_npy
from sparklsh.files.sheet import Sheet
from sparklsh.files.text import prose
from sparklsh.files.text.dialect import HEAD_BYTES, TextOptions
from sparklsh.files.text.reading import read_delimited, read_json, read_workbooks

# What Spark says of a Parquet type that it lacks. To Spark 3.5, float16 may be two bytes.
_UNKNOWN_TYPE = re.compile(
    r"PARQUET_TYPE_|Parquet type|UNSUPPORTED_TIME_TYPE|LogicalType\$_Fields|FIXED_LEN_BYTE_ARRAY"
)
_FEW_BYTES = 256 << 10  # of uncompressed text; Parquet may hold many times its size


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    format: str
    semicolons: bool = False
    is_whole: bool = True  # otherwise these are only its first rows
    is_small: bool = False  # its features may come to the driver

    @property
    def is_typed(self) -> bool:
        """Whether all of its cells came as text."""
        return self.format in ("csv", "workbook")

    @property
    def is_text(self) -> bool:
        """Whether a string column may be numbers in disguise."""
        return self.is_typed or self.format == "jsonl"


def read_table(
    spark: SparkSession,
    path: str,
    format_name: str | None,
    options: TextOptions,
    width: int | None = None,
) -> Table:
    """`width` is that of libsvm vectors, whose files do not state it."""
    system = file_system(spark)
    if logged := table_format(system, path):
        return Table(Sheet.of(_read_logged(spark, path, *logged)), "parquet")
    files = list_files(spark, system, path)
    format_name = format_name or prose.format_of(system, path, files, options)
    if format_name in prose.FORMATS:
        return Table(prose.read_prose(spark, system, files, format_name, options), format_name)
    format_name, files = data_files(system, path, files, format_name)
    if typed := _read_typed(spark, system, files, format_name, options):
        return typed
    paths, size = [file.literal for file in files], sum(file.size for file in files)
    if format_name == "jsonl":
        frame = read_json(spark, system, files, options)
    elif format_name == "npy":
        frame = read_npy(spark, system, files)
    elif format_name == "arrow":
        frame = arrow.read_ipc(spark, [file.path for file in files])
    elif format_name == "libsvm":
        reader = spark.read.format("libsvm")
        frame = (reader.option("numFeatures", width) if width else reader).load(paths)
    else:
        frame = _read_parquet(spark, system, path, files)
    plain = format_name not in ("parquet", "arrow") and all(
        file.path.lower().endswith(file.name) for file in files
    )
    return Table(Sheet.of(frame), format_name, is_small=plain and size < _FEW_BYTES)


def read_first_rows(path: str, format_name: str | None, options: TextOptions) -> Table | None:
    """Of a typed table on this machine's disk, without Spark."""
    system = ArrowFiles()
    if not (size := system.size(path)) or size < 0:
        return None
    format_name, files = data_files(system, path, [File(path, size)], format_name)
    return _read_typed(None, system, files, format_name, options)


def _read_typed(
    spark: SparkSession | None,
    system: FileSystem,
    files: list[File],
    format_name: str,
    options: TextOptions,
) -> Table | None:
    if options.sheet is not None and format_name != "workbook":
        raise InputError(f"--sheet is for workbooks, and {files[0].path} is read as {format_name}")
    if format_name == "workbook":
        sheet, semicolons, whole = read_workbooks(system, files, options), False, True
    elif format_name == "csv":
        sheet, semicolons = read_delimited(spark, system, files, options)
        whole = spark is not None or len(system.unpacked(files[0].path, HEAD_BYTES)) < HEAD_BYTES
    else:
        return None
    small = whole and isinstance(sheet.rows, pa.Table) and sheet.rows.nbytes < _FEW_BYTES
    return Table(sheet, format_name, semicolons, whole, small)


def _read_logged(spark: SparkSession, path: str, name: str, root: str) -> DataFrame:
    cause = f"{root} is a {name.title()} table, whose folder also holds removed rows"
    if root != path.rstrip("/"):
        raise InputError(f"{cause}; give the table itself as the input")
    try:
        frame = spark.read.format(name).load(root)
        _ = frame.schema  # Connect reads lazily
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"{cause}, and this Spark cannot read it ({reason})") from None
    return frame


def _read_parquet(
    spark: SparkSession, system: FileSystem, path: str, files: list[File]
) -> DataFrame:
    if system.head(files[0].path, 4) != b"PAR1":
        raise InputError(f"{files[0].path} is not a Parquet file")
    reader = spark.read.option("mergeSchema", len(files) > 1)
    if is_folder := system.size(path) == -1:
        reader = reader.option("basePath", path)  # so that date=... folders become columns
    try:
        frame = reader.parquet(*(file.literal for file in files))
        _ = frame.schema  # Connect reads lazily
    except Exception as error:  # its class depends on the version and on the number of files
        if not _UNKNOWN_TYPE.search(str(error)):
            raise
        return arrow.read_parquet(spark, [file.path for file in files], path if is_folder else None)
    return frame
