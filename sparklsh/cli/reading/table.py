"""Open any supported input as a table."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.reading import arrow, catalog, parquet, partitions
from sparklsh.cli.reading.listing import File, data_files, list_files, table_format
from sparklsh.cli.reading.npy import read_npy
from sparklsh.cli.reading.text import delimited, lines, prose
from sparklsh.cli.reading.text.dialect import TextOptions
from sparklsh.cli.reading.text.encodings import HEAD_BYTES
from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles, FileSystem
from sparklsh.saved.swap import recover
from sparklsh.spark.batches import SMALL_BYTES, Batches
from sparklsh.spark.filesystem import file_system

# What pandas calls an index without a name: in Parquet, and once it has read it back from CSV.
_INDEX_NAME = re.compile(r"__index_level_\d+__|Unnamed: 0(\.\d+)*")


@dataclass(frozen=True)
class Table:
    rows: Batches
    format: str
    semicolons: bool = False  # whether they separate its cells, which hints at decimal commas
    is_whole: bool = True  # otherwise these are only its first rows
    is_small: bool = False  # whether it is under SMALL_BYTES, so that the driver may hold it
    identifiers: dict[str, str] = field(default_factory=dict)  # what each index or key column is
    units: dict[str, list[str]] = field(default_factory=dict)  # from a row below the header

    @property
    def is_all_text(self) -> bool:
        """Say whether the format has no types, so that every cell came as a string."""
        return self.format in ("csv", "workbook")

    @property
    def has_numbers_as_text(self) -> bool:
        """Say whether the format is one in which a column of strings may mean numbers."""
        return self.is_all_text or self.format == "jsonl"


def read_table(
    spark: SparkSession,
    path: str,
    format_name: str | None,
    options: TextOptions,
    width: int | None = None,
) -> Table:
    """Open a file, a folder, a pattern or a catalog's table. `width` is for libsvm files."""
    if format_name == "table":
        return _read_from_catalog(spark, path)
    system = file_system(spark)
    if logged := table_format(system, path):
        frame = _read_logged(spark, path, *logged)
        identifiers = _identifiers(frame.columns, [], partitions.key_names(system, logged[1]))
        return Table(Batches.of(frame), "parquet", identifiers=identifiers)
    files = list_files(spark, system, path)
    format_name = format_name or prose.format_of(system, path, files, options)
    if format_name in prose.FORMATS:
        system.require_visible(files[0].path)
        frame = prose.read_prose(spark, system, files, format_name, options)
        return Table(Batches.of(frame), format_name)
    format_name, files = data_files(system, path, files, format_name)
    files = partitions.with_keys(path, files)
    if table := _read_text_cells(spark, system, files, format_name, options):
        return table

    system.require_visible(files[0].path)
    schema = pa.schema([])
    if format_name == "jsonl":
        frame = lines.read_json(spark, system, files, options)
    elif format_name == "npy":
        frame = read_npy(spark, system, files)
    elif format_name == "libsvm":
        frame = _read_libsvm(spark, files, width)
    elif format_name == "arrow":
        frame, schema = arrow.read_ipc(spark, files)
    else:
        frame = parquet.read_parquet(spark, system, path, files)
        schema = parquet.saved_schema(system, files[0])
    # A compressed file may hold many times its size.
    is_compressed = format_name in ("parquet", "arrow") or any(f.is_compressed for f in files)
    is_small = not is_compressed and sum(file.size for file in files) < SMALL_BYTES
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    identifiers = _identifiers(frame.columns, index, files[0].keys)
    return Table(Batches.of(frame), format_name, is_small=is_small, identifiers=identifiers)


def read_first_rows(path: str, format_name: str | None, options: TextOptions) -> Table | None:
    """Read the start of a local CSV file or workbook without Spark. Other inputs give None."""
    system = ArrowFiles()
    recover(system, path)
    if not (size := system.size(path)) or size < 0:
        return None
    format_name, files = data_files(system, path, [File(path, size)], format_name)
    return _read_text_cells(None, system, files, format_name, options)


def _identifiers(columns: list[str], index: Container[str], keys: Iterable[str]) -> dict[str, str]:
    identifiers = {}
    for name in columns:
        if name in index or _INDEX_NAME.fullmatch(name):
            identifiers[name] = "an index"
        elif name.lower() in map(str.lower, keys):
            identifiers[name] = "a partition key"
    return identifiers


def _read_text_cells(
    spark: SparkSession | None,
    system: FileSystem,
    files: list[File],
    format_name: str,
    options: TextOptions,
) -> Table | None:
    """Read CSV files or workbooks. Any other format gives None."""
    if options.sheet is not None and format_name != "workbook":
        raise InputError(f"--sheet is for workbooks, and {files[0].path} is read as {format_name}")
    if format_name == "workbook":
        rows, dialects = delimited.read_workbooks(system, files, options)
        is_whole = True
    elif format_name == "csv":
        rows, dialects = delimited.read_csv(spark, system, files, options)
        is_whole = spark is not None or len(system.unpacked(files[0].path, HEAD_BYTES)) < HEAD_BYTES
    else:
        return None
    units = defaultdict(set)
    for dialect in dialects:
        for name, unit in zip(dialect.names, dialect.units, strict=False):
            if unit:
                units[name].add(unit)
    first = dialects[0]
    return Table(
        rows,
        format_name,
        semicolons=first.delimiter == ";",
        is_whole=is_whole,
        is_small=is_whole and isinstance(rows.data, pa.Table) and rows.data.nbytes < SMALL_BYTES,
        identifiers=_identifiers(rows.columns, first.names[: first.index_columns], files[0].keys),
        units={name: sorted(found) for name, found in units.items()},
    )


def _read_libsvm(spark: SparkSession, files: list[File], width: int | None) -> DataFrame:
    reader = spark.read.format("libsvm")
    if width:
        reader = reader.option("numFeatures", width)
    return partitions.joined(reader.load([file.literal for file in files]), files)


def _read_from_catalog(spark: SparkSession, name: str) -> Table:
    frame = catalog.open_table(spark, name)
    identifiers = _identifiers(frame.columns, [], catalog.partition_columns(spark, name))
    format_name = "parquet" if catalog.is_columnar(spark, name) else "table"
    return Table(Batches.of(frame), format_name, identifiers=identifiers)


def _read_logged(spark: SparkSession, path: str, name: str, root: str) -> DataFrame:
    """Read a Delta or Hudi table through its own connector."""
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
