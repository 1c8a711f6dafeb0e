"""Let Spark read text files in any encoding: as plain lines, or as JSON."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from typing import Any
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh.cli.reading import partitions
from sparklsh.cli.reading.listing import File
from sparklsh.cli.reading.text.dialect import NO_DELIMITER, TextOptions, clean_name
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, decode, warn_of_detected
from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.folders import FileSystem
from sparklsh.saved.preparation.cells import BLANKS
from sparklsh.spark.features import quoted
from sparklsh.spark.session import configure, is_connect

_ZSTD_FROM_SPARK = (4, 1)  # earlier versions need Hadoop's native library
_CORRUPT = "sparklsh_corrupt"  # the column in which Spark puts a line that is no JSON
# To Java, some of Python's names mean IBM's code pages, or nothing.
_JAVA_NAMES = {
    "cp874": "ms874",
    "cp932": "ms932",
    "cp949": "ms949",
    "cp950": "ms950",
    "euc_jis_2004": "euc_jp",
    "shift_jis_2004": "ms932",
    "mac-roman": "MacRoman",
}


def charset(spark: SparkSession, encoding: str) -> str:
    """Return Java's name for a Python codec, and let Spark use it."""
    if encoding.startswith("utf"):
        return encoding.upper().replace("-SIG", "").replace("-LE", "LE").replace("-BE", "BE")
    if not spark.version.startswith("3."):
        configure(spark, "spark.sql.legacy.javaCharsets", "true")  # or Spark refuses code pages
    return _JAVA_NAMES.get(encoding, encoding)


def readable_paths(spark: SparkSession, files: list[File]) -> list[str]:
    """Return the paths to give to Spark, if it can decompress the files."""
    has_zstd = tuple(map(int, spark.version.split(".")[:2])) >= _ZSTD_FROM_SPARK
    for file in files:
        if file.path.endswith(".zstd" if has_zstd else (".zstd", ".zst")):
            raise InputError(
                f"{file.path} is compressed with Zstandard, which Spark reads from version 4.1 and "
                "under the ending .zst; unpack it, or use gzip"
            )
    return [file.literal for file in files]


def is_not_utf8(line: Column) -> Column:
    # A pattern sees a replacement character for each bad byte, while `contains` sees the bytes.
    return line.rlike("\ufffd") & ~line.contains("\ufffd")


def require_utf8(spark: SparkSession, files: list[File]) -> None:
    """Refuse files that only begin as UTF-8. This takes one more reading of them."""
    lines = spark.read.text(readable_paths(spark, files)).where(is_not_utf8(sf.col("value")))
    if found := lines.select(sf.col("value").cast("binary"), sf.input_file_name()).first():
        text = bytes(found[0]).decode(errors="replace")
        start = max(0, text.find("\ufffd") - 40)
        raise InputError(
            f"{unquote(found[1])} begins as UTF-8, but {text[start : start + 80]!r} is not; name "
            "its encoding with --encoding, such as cp1252, or mend that line"
        )


def _heads(
    spark: SparkSession, system: FileSystem, files: list[File], given: str | None
) -> Iterator[tuple[File, str, str]]:
    """Yield each file, its first text and its encoding. Then check the rest of the long ones."""
    encodings, unchecked = set(), []
    for file in files:
        head = system.unpacked(file.path, HEAD_BYTES)
        text, encoding = decode(file.path, head, given)
        encodings.add(encoding)
        if encoding == "utf-8" and len(head) == HEAD_BYTES:
            unchecked.append(file)
        yield file, text, encoding
    if unchecked:
        require_utf8(spark, unchecked)
    warn_of_detected(encodings, given)


def read_lines(
    spark: SparkSession, system: FileSystem, files: list[File], options: TextOptions
) -> DataFrame:
    """Read the lines that are not blank, as one column."""
    by_encoding = defaultdict(list)
    for file, _, encoding in _heads(spark, system, files, options.encoding):
        by_encoding[encoding].append(file)
    frames = (_lines(spark, alike, encoding) for encoding, alike in by_encoding.items())
    return reduce(DataFrame.unionByName, frames)


def _lines(spark: SparkSession, files: list[File], encoding: str) -> DataFrame:
    paths = readable_paths(spark, files)
    if encoding == "utf-8":
        lines = spark.read.text(paths).toDF("line")
    else:  # which only the CSV reader can decode
        reader = spark.read.option("encoding", charset(spark, encoding))
        lines = reader.csv(paths, "line string", sep=NO_DELIMITER, quote="", multiLine=True)
    return lines.select(sf.btrim("line", sf.lit(BLANKS)).alias("line")).where("line != ''")


def read_json(
    spark: SparkSession, system: FileSystem, files: list[File], options: TextOptions
) -> DataFrame:
    """Read files that hold an object on each line, or one array of objects."""
    groups = defaultdict(list)
    order: list[str] = []
    for file, text, encoding in _heads(spark, system, files, options.encoding):
        if text.strip():
            is_array = text.lstrip().startswith("[")
            groups[encoding, is_array].append(file)
            order = order or _first_keys(text)
    if not groups:
        raise NoRowsError(f"there are no rows in {files[0].path}")
    frames = (partitions.joined(_json(spark, alike, *key), alike) for key, alike in groups.items())
    frame = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
    if _CORRUPT in frame.columns:
        # Spark refuses a query that reads only that column.
        has_others = set(frame.columns) - {_CORRUPT, *files[0].keys}
        example = has_others and frame.where(quoted(_CORRUPT).isNotNull()).first()
        shown = f": {example[_CORRUPT][:200]!r}" if example else ""
        raise InputError(f"{files[0].path} has a line that is not one JSON object{shown}")
    # Spark sorts the keys; the file's own order is the one that its author knows.
    places = {name: place for place, name in enumerate(order)}
    names = sorted(frame.columns, key=lambda name: places.get(name, len(order)))
    return frame.select(*(quoted(name).alias(clean_name(name)) for name in names))


def _json(spark: SparkSession, files: list[File], encoding: str, is_array: bool) -> DataFrame:
    reader = spark.read.options(columnNameOfCorruptRecord=_CORRUPT, multiLine=is_array)
    if encoding == "utf-8":
        return reader.json(readable_paths(spark, files))
    if is_array:
        return reader.json(readable_paths(spark, files), encoding=charset(spark, encoding))
    if is_connect(spark):
        raise InputError(f"over Spark Connect, JSON Lines must be in UTF-8, not {encoding}")
    # The JSON reader cannot find the lines of such a file, so it is given them as strings.
    jvm: Any = spark._jvm
    lines = _lines(spark, files, encoding)._jdf
    strings = getattr(lines, "as")(jvm.org.apache.spark.sql.Encoders.STRING())
    return DataFrame(reader._jreader.json(strings), spark)


def _first_keys(text: str) -> list[str]:
    try:
        return list(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    except ValueError:
        return []
