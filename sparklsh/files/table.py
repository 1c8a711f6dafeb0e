"""Any supported input as a DataFrame."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import spans
from sparklsh.engine.features import list_array
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.engine.session import binary_values
from sparklsh.errors import InputError
from sparklsh.files.dialect import TextOptions
from sparklsh.files.text import literal_paths, read_delimited, read_json

FORMATS = ("parquet", "csv", "jsonl", "libsvm", "npy")
_ENDINGS = {
    "parquet": "parquet",
    "pq": "parquet",
    "csv": "csv",
    "tsv": "csv",
    "tab": "csv",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "jsonl",
    "libsvm": "libsvm",
    "svm": "libsvm",
    "svmlight": "libsvm",
    "npy": "npy",
}
_MAX_NPY_BYTES = 1 << 30


@dataclass(frozen=True)
class Table:
    frame: DataFrame
    format: str
    semicolons: bool = False

    @property
    def is_text(self) -> bool:
        """Whether a string column may be numbers in disguise."""
        return self.format in ("csv", "jsonl")


def read_table(
    spark: SparkSession,
    path: str,
    format_name: str | None,
    options: TextOptions,
    width: int | None = None,
) -> Table:
    """`width` is that of libsvm vectors, whose files do not state it."""
    system = file_system(spark)
    files = system.data_files(path)
    if not files:
        raise InputError(
            f"there are no files in {path}"
            if system.exists(path)
            else f"the input {path} does not exist"
        )
    # A folder may hold notes beside its data.
    files = [file for file in files if _named_format(file[0])] or files
    if not any(size for _, size in files):
        raise InputError(f"there are no rows in {path}: it is empty")
    files = [file for file in files if file[1]]
    named = {_named_format(name) for name, _ in files}
    if format_name is None and len(named) > 1:
        raise InputError(
            f"{path} mixes formats ({', '.join(sorted(map(str, named)))}); give a pattern "
            "such as '*.csv'"
        )
    format_name = format_name or named.pop() or _format_of(system.head(files[0][0], 4096))
    paths = literal_paths([name for name, _ in files])
    if format_name == "csv":
        frame, semicolons = read_delimited(spark, files, options)
        return Table(frame, format_name, semicolons)
    if format_name == "jsonl":
        return Table(read_json(spark, files, options), format_name)
    if format_name == "npy":
        return Table(_read_npy(spark, files, paths), format_name)
    if format_name == "libsvm":
        reader = spark.read.format("libsvm")
        return Table(
            (reader.option("numFeatures", width) if width else reader).load(paths), format_name
        )
    if system.head(files[0][0], 4) != b"PAR1":
        raise InputError(f"{files[0][0]} is not a Parquet file")
    reader = spark.read.option("mergeSchema", len(files) <= 100)
    if system.exists(path) and not system.is_file(path):
        reader = reader.option("basePath", path)  # so that date=... folders become columns
    return Table(reader.parquet(*paths), format_name)


def _named_format(path: str) -> str | None:
    return _ENDINGS.get(path.lower().removesuffix(".gz").removesuffix(".bz2").rpartition(".")[2])


def _format_of(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n").startswith(b"{"):
        return "jsonl"
    words = head.split(None, 2)
    return (
        "libsvm"
        if len(words) > 1
        and words[1].partition(b":")[0].isdigit()
        and b":" in words[1]
        and b"," not in words[1]
        else "csv"
    )


def _read_npy(spark: SparkSession, files: list[tuple[str, int]], paths: list[str]) -> DataFrame:
    for name, size in files:
        if size > _MAX_NPY_BYTES:
            raise InputError(
                f"{name} is over 1 GiB, and one task must hold it; split it, or use Parquet"
            )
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
