"""Delimited text, workbooks and JSON Lines, with every doubtful cell left as a string."""

import json
import logging
from collections import defaultdict
from dataclasses import replace
from functools import reduce
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import LongType, StructField, StructType

from sparklsh.cli.reading import partitions
from sparklsh.cli.reading.listing import File
from sparklsh.cli.reading.text import workbooks
from sparklsh.cli.reading.text.dialect import (
    NO_DELIMITER,
    Dialect,
    TextOptions,
    clean_name,
    lay_out,
    sniff,
    split_rows,
    whole_lines,
)
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, decode, java_name, warn_of_detected
from sparklsh.cli.reading.text.quoting import Evidence, Patterns
from sparklsh.cli.reading.text.tidying import SPARE_CELLS, strings, tidied
from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.preparation.cells import BLANKS
from sparklsh.spark.batches import Batches
from sparklsh.spark.features import quoted
from sparklsh.spark.filesystem import FileSystem
from sparklsh.spark.session import configure, is_connect

log = logging.getLogger("sparklsh")

# A smaller file is read by one task, so quotes may span lines anywhere.
_WHOLE_FILE_BYTES = 64 << 20
_DRIVER_BYTES = HEAD_BYTES
_ZSTD_FROM_SPARK = (4, 1)  # earlier ones need Hadoop's native library
_CORRUPT = "sparklsh_corrupt"
_POSITION = ("sparklsh_file", "sparklsh_block")  # see `tidied`

Part = tuple[str, Dialect, Batches]  # a path, and the rows of all files of its dialect


def _charset(spark: SparkSession, encoding: str) -> str:
    """Return Java's name for a Python codec, and let Spark use it."""
    if not encoding.startswith("utf") and not spark.version.startswith("3."):
        configure(spark, "spark.sql.legacy.javaCharsets", "true")  # or Spark refuses code pages
    return java_name(encoding)


def _is_not_utf8(line: Column) -> Column:
    """A pattern sees a replacement character for each bad byte, while `contains` sees the bytes."""
    return line.rlike("\ufffd") & ~line.contains("\ufffd")


def require_utf8(spark: SparkSession, files: list[File]) -> None:
    """Refuse files that only begin as UTF-8. This takes one more reading of them."""
    if not files:
        return
    lines = spark.read.text(_literals(spark, files)).where(_is_not_utf8(sf.col("value")))
    for line, path in lines.select(sf.col("value").cast("binary"), sf.input_file_name()).head(1):
        text = bytes(line).decode(errors="replace")
        start = max(0, text.find("\ufffd") - 40)
        raise InputError(
            f"{unquote(path)} begins as UTF-8, but {text[start : start + 80]!r} is not; name its "
            "encoding with --encoding, such as cp1252, or mend that line"
        )


def _literals(spark: SparkSession, files: list[File]) -> list[str]:
    version = tuple(map(int, spark.version.split(".")[:2]))
    for file in files:
        if file.path.endswith(".zstd") or (
            file.path.endswith(".zst") and version < _ZSTD_FROM_SPARK
        ):
            raise InputError(
                f"{file.path} is compressed with Zstandard, which Spark reads from version 4.1 and "
                "under the ending .zst; unpack it, or use gzip"
            )
    return [file.literal for file in files]


def read_delimited(
    spark: SparkSession | None, system: FileSystem, files: list[File], options: TextOptions
) -> tuple[Batches, list[Dialect]]:
    """Return the rows, and the dialects of their files.

    The driver reads what fits in the head that it has fetched anyway; without Spark, only heads.
    """
    few, parts, groups = sum(file.size for file in files) < _DRIVER_BYTES, [], defaultdict(list)
    for file in files:
        head = system.unpacked(file.path, HEAD_BYTES)
        if (dialect := sniff(file.path, head, options)) is None:
            continue
        if spark is None or (few and len(head) < HEAD_BYTES):
            text = decode(file.path, head, dialect.encoding)[0]
            text = text if len(head) < HEAD_BYTES else whole_lines(file.path, text)
            rows = split_rows(file.path, text, dialect.delimiter, dialect.quoting, None)
            parts.append((file.path, dialect, _on_driver(rows, dialect, file)))
        else:
            groups[dialect, dialect.multiline or file.size <= _WHOLE_FILE_BYTES].append(file)
    for (dialect, whole), alike in groups.items():
        assert spark is not None
        seen = _after_all_lines(spark, alike, dialect, options)
        parts.append((alike[0].path, seen, _in_spark(spark, alike, seen, whole or seen.multiline)))
    warn_of_detected({dialect.encoding for _, dialect, _ in parts}, options.encoding)
    return _united(spark, files, parts), [dialect for _, dialect, _ in parts]


def _after_all_lines(
    spark: SparkSession, files: list[File], dialect: Dialect, options: TextOptions
) -> Dialect:
    """The dialect with the quoting that all lines show: the first quote may lie past the head."""
    if dialect.encoding.startswith(("utf-16", "utf-32")):
        return dialect
    patterns, line = Patterns(dialect.delimiter, len(dialect.names)), sf.col("value")
    has_quote = line.contains('"')
    double, backslash = (line.rlike(patterns.whole(way)) for way in ("double", "backslash"))
    kinds = (
        has_quote & double & ~backslash,
        has_quote & ~double & (backslash | line.rlike(patterns.escaped)),
        has_quote & ~double & ~backslash,
        (sf.trim(line) != "") & ~line.rlike(patterns.even),
    )
    lines = spark.read.text(_literals(spark, files))
    *counts, undecodable = lines.select(*map(sf.count_if, [*kinds, _is_not_utf8(line)])).collect()[
        0
    ]
    if undecodable and dialect.encoding == "utf-8":
        require_utf8(spark, files)
    found = Evidence(*counts)
    quoting = options.quoting or patterns.verdict(found, files[0].path)
    return replace(dialect, quoting=quoting, multiline=found.unclosed > 0 and quoting != "none")


def read_workbooks(
    system: FileSystem, files: list[File], options: TextOptions
) -> tuple[Batches, list[Dialect]]:
    parts = []
    for file in files:
        data = system.head(file.path, workbooks.MOST_BYTES + 1)
        rows = workbooks.read_rows(file.path, data, options.sheet)
        if dialect := lay_out(rows, options):
            parts.append((file.path, dialect, _on_driver(rows, dialect, file)))
    return _united(None, files, parts), [dialect for _, dialect, _ in parts]


def _united(spark: SparkSession | None, files: list[File], parts: list[Part]) -> Batches:
    if not parts:
        raise NoRowsError(f"there are no rows in {files[0].path}")
    first_path, first, _ = parts[0]
    for path, dialect, _ in parts:
        if set(dialect.names) != set(first.names):
            raise InputError(
                f"the files differ in their columns: {first_path} has {', '.join(first.names)}, "
                f"and {path} has {', '.join(dialect.names)}"
            )
    if not first.has_header:
        log.info(
            "no header found, so the columns are column_1, column_2, ... (--header yes if "
            "there is one)"
        )
    if skipped := [row for row in first.above if clean_name(row[0]) != first.names[0]]:
        shown = " ".join(skipped[0]).strip()[:60]
        log.info("skipped %d line(s) above the data, from %r", len(skipped), shown)
    return Batches.union([tidied(raw, dialect, path) for path, dialect, raw in parts], spark)


def _cell_names(dialect: Dialect) -> list[str]:
    return [f"sparklsh_{place}" for place in range(len(dialect.names) + SPARE_CELLS)]


def _on_driver(rows: list[list[str]], dialect: Dialect, file: File) -> Batches:
    names, rows = _cell_names(dialect), rows[dialect.has_header and not dialect.above :]
    last = len(names) - 1
    # All that is beyond the spare cells goes in the last of them.
    padded = [[*(row + [""] * last)[:last], "".join(row[last:])] for row in rows]
    columns = [[row[place].strip() or None for row in padded] for place in range(len(names))]
    keys = partitions.new_keys([file], list(dialect.names))
    arrays = [
        *(pa.array(column, pa.string()) for column in columns),
        *(pa.repeat(0, len(rows)) for _ in _POSITION),
        *(pa.repeat(pa.scalar(file.keys[name], pa.string()), len(rows)) for name in keys),
    ]
    positions = [StructField(name, LongType()) for name in _POSITION]
    schema = StructType([*strings(names), *positions, *strings(keys)])
    return Batches(pa.table(arrays, schema.names), schema)


def _in_spark(spark: SparkSession, files: list[File], dialect: Dialect, whole: bool) -> Batches:
    whole = whole or dialect.encoding.startswith(("utf-16", "utf-32"))
    frame = spark.read.csv(
        _literals(spark, files),
        schema=strings(_cell_names(dialect)),
        sep=dialect.delimiter,
        encoding=_charset(spark, dialect.encoding),
        quote="" if dialect.quoting == "none" else '"',
        escape="\\" if dialect.quoting == "backslash" else '"',
        header=dialect.has_header and not dialect.above,
        multiLine=whole,
        # Left to itself, the whole-file reader trusts the first line end that it meets.
        lineSep=dialect.newline if whole else None,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        maxColumns=max(20_480, 2 * len(dialect.names)),
    )
    position = sf.xxhash64(sf.input_file_name()), sf.expr("input_file_block_start()")
    frame = frame.withColumns(dict(zip(_POSITION, position, strict=True)))
    return Batches.of(partitions.joined(frame, files, partitions.new_keys(files, [*dialect.names])))


def read_lines(spark: SparkSession, files: list[File], encoding: str) -> DataFrame:
    """The lines that are not blank, as `line`."""
    if encoding == "utf-8":
        lines = spark.read.text(_literals(spark, files)).toDF("line")
    else:  # which only the CSV reader can decode
        lines = spark.read.csv(
            _literals(spark, files),
            "line string",
            sep=NO_DELIMITER,
            quote="",
            multiLine=True,
            encoding=_charset(spark, encoding),
        )
    return lines.select(sf.btrim("line", sf.lit(BLANKS)).alias("line")).where("line != ''")


def read_json(
    spark: SparkSession, system: FileSystem, files: list[File], options: TextOptions
) -> DataFrame:
    groups, order, unseen = defaultdict(list), list[str](), []
    for file in files:
        head = system.unpacked(file.path, HEAD_BYTES)
        text, encoding = decode(file.path, head, options.encoding)
        if encoding == "utf-8" and len(head) == HEAD_BYTES:
            unseen.append(file)
        if text.strip():
            groups[encoding, text.lstrip().startswith("[")].append(file)
            order = order or _first_keys(text)
    require_utf8(spark, unseen)
    warn_of_detected({encoding for encoding, _ in groups}, options.encoding)
    frames = []
    for (encoding, is_array), paths in groups.items():
        reader = spark.read.option("columnNameOfCorruptRecord", _CORRUPT).option(
            "multiLine", is_array
        )
        if encoding == "utf-8":
            frames.append(reader.json(_literals(spark, paths)))
        elif is_array:
            frames.append(reader.json(_literals(spark, paths), encoding=_charset(spark, encoding)))
        elif is_connect(spark):
            raise InputError(f"over Spark Connect, JSON Lines must be in UTF-8, not {encoding}")
        else:
            # The JSON reader cannot find the lines of such a file.
            lines = read_lines(spark, paths, encoding)
            jvm: Any = spark._jvm
            strings = getattr(lines._jdf, "as")(jvm.org.apache.spark.sql.Encoders.STRING())
            frames.append(DataFrame(reader._jreader.json(strings), spark))
        frames[-1] = partitions.joined(frames[-1], paths)
    if not frames:
        raise NoRowsError(f"there are no rows in {files[0].path}")
    frame = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
    if _CORRUPT in frame.columns:
        has_others = set(frame.columns) - {_CORRUPT, *files[0].keys}
        example = has_others and frame.where(quoted(_CORRUPT).isNotNull()).first()
        shown = f": {example[_CORRUPT][:200]!r}" if example else ""
        raise InputError(f"{files[0].path} has a line that is not one JSON object{shown}")
    # Spark sorts the keys; the file's own order is the one that its author knows.
    names = sorted(
        frame.columns, key=lambda name: order.index(name) if name in order else len(order)
    )
    return frame.select(*(quoted(name).alias(clean_name(name)) for name in names))


def _first_keys(text: str) -> list[str]:
    try:
        return list(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    except ValueError:
        return []
