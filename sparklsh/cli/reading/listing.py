"""Find the files that an input stands for, as Spark sees it, and their format."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.folders import FileSystem
from sparklsh.spark.filesystem import literal

log = logging.getLogger("sparklsh")

_ENDINGS = {
    ending: name
    for name, endings in {
        "parquet": "parquet pq",
        "csv": "csv tsv tab",
        "jsonl": "jsonl ndjson json",
        "libsvm": "libsvm svm svmlight",
        "npy": "npy npz",
        "arrow": "arrow arrows feather ipc",
        "workbook": "xlsx xlsm xlsb xls ods",
    }.items()
    for ending in endings.split()
}
_COMPRESSED = re.compile(r"\.(gz|bz2|zst|zstd|deflate|snappy|lz4)$")
_ARCHIVE = re.compile(r".*\.(zip|tar|tgz|tbz2?|txz|xz|7z|rar)$")
_NEVER_DATA = re.compile(r"~\$|.*\.(md|rst|crc)$|readme(\.txt)?$")
_NOTES = re.compile(r"(readme|licen[cs]e|notice|changelog)(\.\w+)?$")
# Hugging Face keeps these beside a data set's own Arrow files.
_BESIDE_ARROW = re.compile(r"(state|dataset_info|dataset_dict)\.json$|cache-\w+\.arrow$")
_TABLE_LOGS = {"_delta_log": "delta", ".hoodie": "hudi"}


@dataclass(frozen=True)
class File:
    path: str
    size: int
    keys: dict[str, str | None] = field(default_factory=dict, compare=False)  # see partitions.py

    @property
    def is_compressed(self) -> bool:
        return bool(_COMPRESSED.search(self.path.lower()))

    @property
    def name(self) -> str:
        """Return the file's name in lower case, without an ending such as .gz."""
        return _COMPRESSED.sub("", self.path.rpartition("/")[2].lower())

    @property
    def ending(self) -> str:
        return self.name.rpartition(".")[2] if "." in self.name else ""

    @property
    def named_format(self) -> str | None:
        return _ENDINGS.get(self.ending)

    @property
    def literal(self) -> str:
        return literal(self.path)


def contents(spark: SparkSession, files: list[File]) -> DataFrame:
    """Give each file a row, for a task to take apart with `each_file`."""
    paths = [file.literal for file in files]
    return spark.read.format("binaryFile").load(paths).select("path", "content")


def each_file(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, pa.Buffer]]:
    for batch in batches:
        for path, content in zip(*batch.columns, strict=True):
            yield path.as_py(), content.as_buffer()


def table_format(system: FileSystem, path: str) -> tuple[str, str] | None:
    """Return the format and root of the Delta or Hudi table that the path lies in, if any."""
    root = path.rstrip("/")
    while re.search(r"[=*?]|\.parquet$", root.rpartition("/")[2]) and "/" in root:
        if found := _logged(system, root):
            return found
        root = root.rpartition("/")[0]
    return _logged(system, root)


def _logged(system: FileSystem, root: str) -> tuple[str, str] | None:
    if not root or system.size(root) != -1:
        return None
    for marker, name in _TABLE_LOGS.items():
        if system.exists(f"{root}/{marker}"):
            return name, root
    return None


def list_files(spark: SparkSession, system: FileSystem, path: str) -> list[File]:
    """List the files that are not empty. Spark leaves out hidden and uncommitted ones."""
    size = system.size(path)
    if size is not None and size >= 0:
        found = [File(path, size)]
    else:
        system.require_visible(path)  # tasks look up the files' sizes
        reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
        try:
            listed = reader.load(path if size is None else literal(path)).select("path", "length")
            found = [File(*row) for row in sorted(listed.collect())]
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            raise InputError(f"the input {path} does not exist") from None
    if not any(file.size for file in found):
        raise NoRowsError(f"there are no rows in {path}: it is empty")
    return [file for file in found if file.size]


def data_files(
    system: FileSystem, path: str, files: list[File], given: str | None
) -> tuple[str, list[File]]:
    """Return the input's format and the files in it, without any notes that lie beside them."""
    files = _without_notes(files)
    if any(file.named_format == "arrow" for file in files):
        files = [file for file in files if not _BESIDE_ARROW.match(file.name)] or files
    named = {file.named_format for file in files if file.named_format}
    if given is None and len(named) > 1:
        raise InputError(
            f"{path} mixes formats ({', '.join(sorted(named))}); give a pattern such as '*.csv'"
        )
    if not named and given not in ("workbook", "npy"):  # which are zip archives themselves
        for file in files:
            if _ARCHIVE.match(file.name):
                raise InputError(f"{file.path} is an archive, which Spark cannot read; unpack it")
    format_name = (
        given or next(iter(named), None) or format_of(system.unpacked(files[0].path, 4096))
    )

    def belongs(file: File) -> bool:
        if file.named_format or not named or "." not in file.name:
            return True
        return format_name == "parquet" and system.head(file.path, 4) == b"PAR1"

    kept = list(filter(belongs, files))
    if left := sorted({file.path for file in files} - {file.path for file in kept}):
        log.warning(
            "%d file(s) are left out, as not named like %s: %s", len(left), format_name, left[0]
        )
    return format_name, kept


def _without_notes(files: list[File]) -> list[File]:
    """Leave out a licence and the like, unless it ends as the data does, as license.csv may."""
    files = [file for file in files if not _NEVER_DATA.match(file.name)] or files
    endings = {file.ending for file in files if not _NOTES.match(file.name)} - {""}
    if not endings:
        endings = {file.ending for file in files if file.named_format}
    return [f for f in files if f.ending in endings or not _NOTES.match(f.name)] or files


def format_of(head: bytes) -> str:
    """Tell a file's format from its first bytes."""
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"\x93NUMPY") or re.match(rb"(?s)PK\x03\x04.{26}[^/\0]+\.npy", head):
        return "npy"
    if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return "arrow"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n").startswith(b"{"):
        return "jsonl"
    words = head.split(None, 2)
    return "libsvm" if len(words) > 1 and re.fullmatch(rb"\d+:[^,]*", words[1]) else "csv"
