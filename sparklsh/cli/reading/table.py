"""Any supported input as a table."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.reading import arrow, parquet, partitions
from sparklsh.cli.reading.listing import File, data_files, list_files, table_format
from sparklsh.cli.reading.npy import read_npy
from sparklsh.cli.reading.text import prose
from sparklsh.cli.reading.text.dialect import TextOptions
from sparklsh.cli.reading.text.encodings import HEAD_BYTES
from sparklsh.cli.reading.text.reading import read_delimited, read_json, read_workbooks
from sparklsh.errors import InputError
from sparklsh.saved.swap import recover
from sparklsh.spark.batches import SMALL_BYTES, Batches
from sparklsh.spark.filesystem import ArrowFiles, FileSystem, file_system

# What pandas calls an index without a name: in Parquet, and once it has read it back from CSV.
_INDEX_NAME = re.compile(r"__index_level_\d+__|Unnamed: 0(\.\d+)*")


@dataclass(frozen=True)
class Table:
    sheet: Batches
    format: str
    semicolons: bool = False
    is_whole: bool = True  # otherwise these are only its first rows
    is_small: bool = False  # its features may come to the driver
    labels: dict[str, str] = field(default_factory=dict)  # index and key columns, and which each is
    units: dict[str, list[str]] = field(default_factory=dict)  # from a row below the header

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
        frame = _read_logged(spark, path, *logged)
        keys = partitions.key_names(system, logged[1])
        return Table(Batches.of(frame), "parquet", labels=_labels(frame.columns, [], keys))
    files = list_files(spark, system, path)
    format_name = format_name or prose.format_of(system, path, files, options)
    if format_name in prose.FORMATS:
        return Table(prose.read_prose(spark, system, files, format_name, options), format_name)
    format_name, files = data_files(system, path, files, format_name)
    files = partitions.with_keys(path, files)
    if typed := _read_typed(spark, system, files, format_name, options):
        return typed
    paths, size = [file.literal for file in files], sum(file.size for file in files)
    saved = pa.schema([])
    if format_name == "jsonl":
        frame = read_json(spark, system, files, options)
    elif format_name == "npy":
        frame = read_npy(spark, system, files)
    elif format_name == "arrow":
        frame, saved = arrow.read_ipc(spark, files)
    elif format_name == "libsvm":
        reader = spark.read.format("libsvm")
        frame = (reader.option("numFeatures", width) if width else reader).load(paths)
        frame = partitions.joined(frame, files)
    else:
        frame = parquet.read_parquet(spark, system, path, files)
        saved = parquet.saved_schema(system, files[0])
    plain = format_name not in ("parquet", "arrow") and all(
        file.path.lower().endswith(file.name) for file in files
    )
    # A range is saved as its bounds, and has no column.
    index = [
        n for n in (saved.pandas_metadata or {}).get("index_columns", []) if isinstance(n, str)
    ]
    labels = _labels(frame.columns, index, list(files[0].keys))
    return Table(
        Batches.of(frame), format_name, is_small=plain and size < SMALL_BYTES, labels=labels
    )


def _labels(columns: list[str], index: list[str], keys: list[str]) -> dict[str, str]:
    labels = {}
    for name in columns:
        if name in index or _INDEX_NAME.fullmatch(name):
            labels[name] = "an index"
        elif name.lower() in map(str.lower, keys):
            labels[name] = "a partition key"
    return labels


def read_first_rows(path: str, format_name: str | None, options: TextOptions) -> Table | None:
    """Of a typed table on this machine's disk, without Spark."""
    system = ArrowFiles()
    recover(system, path)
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
        sheet, dialects = read_workbooks(system, files, options)
        whole = True
    elif format_name == "csv":
        sheet, dialects = read_delimited(spark, system, files, options)
        whole = spark is not None or len(system.unpacked(files[0].path, HEAD_BYTES)) < HEAD_BYTES
    else:
        return None
    small = whole and isinstance(sheet.data, pa.Table) and sheet.data.nbytes < SMALL_BYTES
    first = dialects[0]
    labels = _labels(sheet.columns, list(first.names[: first.unnamed]), list(files[0].keys))
    units: dict[str, set[str]] = defaultdict(set)
    for dialect in dialects:
        for name, unit in zip(dialect.names, dialect.units, strict=False):
            units[name] |= {unit} - {""}
    named = {name: sorted(found) for name, found in units.items() if found}
    return Table(sheet, format_name, first.delimiter == ";", whole, small, labels, named)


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
