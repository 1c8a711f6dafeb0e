"""Read CSV files and workbooks as tables in which every cell is a string."""

import logging
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import LongType, StructField, StructType

from sparklsh.cli.reading import partitions
from sparklsh.cli.reading.listing import File
from sparklsh.cli.reading.text import workbooks
from sparklsh.cli.reading.text.dialect import (
    Dialect,
    TextOptions,
    clean_name,
    lay_out,
    sniff,
    split_rows,
    whole_lines,
)
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, warn_of_detected
from sparklsh.cli.reading.text.lines import charset, is_not_utf8, readable_paths, require_utf8
from sparklsh.cli.reading.text.quoting import LineCounts, LinePatterns
from sparklsh.cli.reading.text.tidying import SPARE_CELLS, strings, tidied
from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.folders import FileSystem
from sparklsh.spark.batches import Batches

log = logging.getLogger("sparklsh")

# A smaller file is read by one task, so quotes may span lines anywhere.
_WHOLE_FILE_BYTES = 64 << 20
_POSITION = ("sparklsh_file", "sparklsh_block")  # see `tidied`
_WIDE_ENCODINGS = ("utf-16", "utf-32")  # Spark cannot find their line ends without decoding them


class _FileGroup(NamedTuple):
    """The rows of some files that share a dialect, before they are tidied."""

    first_path: str
    dialect: Dialect
    raw: Batches


def read_csv(
    spark: SparkSession | None, system: FileSystem, files: list[File], options: TextOptions
) -> tuple[Batches, list[Dialect]]:
    """Return the rows, and the dialects of their files.

    The driver fetches each file's head to detect its dialect. If that is all there is, or if there
    is no Spark, it takes the rows from the head too.
    """
    is_within_head = sum(file.size for file in files) < HEAD_BYTES
    groups = []
    for_spark = defaultdict(list)
    for file in files:
        head = system.unpacked(file.path, HEAD_BYTES)
        if (dialect := sniff(file.path, head, options)) is None:
            continue
        if spark is None or (is_within_head and len(head) < HEAD_BYTES):
            text = whole_lines(file.path, head, dialect.encoding)[0]
            rows = split_rows(file.path, text, dialect.delimiter, dialect.quoting, most=None)
            groups.append(_on_driver(rows, dialect, file))
        else:
            one_task = dialect.multiline or file.size <= _WHOLE_FILE_BYTES
            for_spark[dialect, one_task].append(file)
    for (dialect, one_task), alike in for_spark.items():
        assert spark is not None
        system.require_visible(alike[0].path)
        settled = _with_quoting_of_all_lines(spark, alike, dialect, options)
        groups.append(_in_spark(spark, alike, settled, one_task))
    warn_of_detected({group.dialect.encoding for group in groups}, options.encoding)
    return _united(spark, files, groups)


def _with_quoting_of_all_lines(
    spark: SparkSession, files: list[File], dialect: Dialect, options: TextOptions
) -> Dialect:
    """Judge the quoting again, since the first quote may lie past the head. This takes one pass."""
    if dialect.encoding.startswith(_WIDE_ENCODINGS):
        return dialect
    patterns = LinePatterns(dialect.delimiter, len(dialect.names))
    line = sf.col("value")
    has_quote = line.contains('"')
    double, backslash = (line.rlike(patterns.whole(way)) for way in ("double", "backslash"))
    kinds = (  # the fields of LineCounts, and then one more
        has_quote & double & ~backslash,
        has_quote & ~double & (backslash | line.rlike(patterns.escaped)),
        has_quote & ~double & ~backslash,
        (sf.trim(line) != "") & ~line.rlike(patterns.even),
        is_not_utf8(line),
    )
    lines = spark.read.text(readable_paths(spark, files))
    *counts, undecodable = lines.select(*map(sf.count_if, kinds)).collect()[0]
    if undecodable and dialect.encoding == "utf-8":
        require_utf8(spark, files)
    found = LineCounts(*counts)
    quoting = options.quoting or patterns.quoting(found, files[0].path)
    return replace(dialect, quoting=quoting, multiline=found.unclosed > 0 and quoting != "none")


def read_workbooks(
    system: FileSystem, files: list[File], options: TextOptions
) -> tuple[Batches, list[Dialect]]:
    """Return the rows of one sheet from each workbook, and the sheets' layouts."""
    groups = []
    for file in files:
        data = system.head(file.path, workbooks.MOST_BYTES + 1)
        rows = workbooks.read_rows(file.path, data, options.sheet)
        if dialect := lay_out(rows, options):
            groups.append(_on_driver(rows, dialect, file))
    return _united(None, files, groups)


def _united(
    spark: SparkSession | None, files: list[File], groups: list[_FileGroup]
) -> tuple[Batches, list[Dialect]]:
    if not groups:
        raise NoRowsError(f"there are no rows in {files[0].path}")
    first_path, first, _ = groups[0]
    for path, dialect, _ in groups:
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
    rows = Batches.union([tidied(raw, dialect, path) for path, dialect, raw in groups], spark)
    return rows, [group.dialect for group in groups]


def _cell_names(dialect: Dialect) -> list[str]:
    return [f"sparklsh_{place}" for place in range(len(dialect.names) + SPARE_CELLS)]


def _on_driver(rows: list[list[str]], dialect: Dialect, file: File) -> _FileGroup:
    if dialect.starts_with_header:
        rows = rows[1:]
    names = _cell_names(dialect)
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
    return _FileGroup(file.path, dialect, Batches(pa.table(arrays, schema.names), schema))


def _in_spark(
    spark: SparkSession, files: list[File], dialect: Dialect, one_task: bool
) -> _FileGroup:
    """Let Spark read the files. With `one_task`, it does not split a file between tasks."""
    one_task = one_task or dialect.multiline or dialect.encoding.startswith(_WIDE_ENCODINGS)
    frame = spark.read.csv(
        readable_paths(spark, files),
        schema=strings(_cell_names(dialect)),
        sep=dialect.delimiter,
        encoding=charset(spark, dialect.encoding),
        quote="" if dialect.quoting == "none" else '"',
        escape="\\" if dialect.quoting == "backslash" else '"',
        header=dialect.starts_with_header,
        multiLine=one_task,
        # Left to itself, the whole-file reader trusts the first line end that it meets.
        lineSep=dialect.newline if one_task else None,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        maxColumns=max(20_480, 2 * len(dialect.names)),
    )
    position = sf.xxhash64(sf.input_file_name()), sf.expr("input_file_block_start()")
    frame = frame.withColumns(dict(zip(_POSITION, position, strict=True)))
    frame = partitions.joined(frame, files, partitions.new_keys(files, list(dialect.names)))
    return _FileGroup(files[0].path, dialect, Batches.of(frame))
