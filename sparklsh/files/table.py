"""Any supported input as a table."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import spans
from sparklsh.engine.features import list_array
from sparklsh.engine.session import binary_values
from sparklsh.engine.store.filesystem import ArrowFiles, FileSystem, file_system
from sparklsh.errors import InputError
from sparklsh.files.halves import read_halves
from sparklsh.files.listing import File, data_files, list_files, table_format
from sparklsh.files.sheet import Sheet
from sparklsh.files.text.dialect import HEAD_BYTES, TextOptions
from sparklsh.files.text.reading import read_delimited, read_json, read_workbooks

_MAX_NPY_BYTES = 1 << 30  # a file is one value to Spark, which must stay under 2 GiB
# Spark 3.5 does not know the annotation of float16: it fails on that, or sees two bytes.
_HALVES = re.compile(r"FLOAT16|LogicalType\$_Fields|FIXED_LEN_BYTE_ARRAY")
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
    format_name, files = data_files(system, path, list_files(spark, system, path), format_name)
    if typed := _read_typed(spark, system, files, format_name, options):
        return typed
    paths, size = [file.literal for file in files], sum(file.size for file in files)
    if format_name == "jsonl":
        frame = read_json(spark, system, files, options)
    elif format_name == "npy":
        frame = _read_npy(spark, files)
    elif format_name == "libsvm":
        reader = spark.read.format("libsvm")
        frame = (reader.option("numFeatures", width) if width else reader).load(paths)
    else:
        frame = _read_parquet(spark, system, path, files)
    plain = format_name != "parquet" and all(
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
        if not _HALVES.search(str(error)):
            raise
        return read_halves(spark, [file.path for file in files], path if is_folder else None)
    return frame


def _read_npy(spark: SparkSession, files: list[File]) -> DataFrame:
    for file in files:
        if file.size > _MAX_NPY_BYTES:
            raise InputError(
                f"{file.path} is over 1 GiB, and one task must hold it; split it, or use Parquet"
            )
    paths = [file.literal for file in files]
    contents = spark.read.format("binaryFile").load(paths).select("path", "content")
    frame = contents.mapInArrow(_npy_rows, "file string, row long, features array<double>")
    return frame if len(files) > 1 else frame.drop("file")


def _npy_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for path, content in zip(
            batch["path"].to_pylist(), binary_values([batch], "content"), strict=True
        ):
            try:
                rows = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
            except ValueError as error:
                raise InputError(f"{path} is not a .npy file of numbers: {error}") from None
            if rows.dtype.kind not in "biuf" or rows.ndim not in (1, 2) or not rows.size:
                raise InputError(
                    f"{path} must hold a matrix of numbers, not {rows.dtype} of shape {rows.shape}"
                )
            rows = rows.reshape(len(rows), -1)
            for span in spans(len(rows), (1 << 18) // rows.shape[1]):
                yield pa.RecordBatch.from_pydict(
                    {
                        "file": pa.repeat(path, span.stop - span.start),
                        "row": np.arange(span.start, span.stop),
                        "features": list_array(rows[span].astype(np.float64, order="C")),
                    }
                )
