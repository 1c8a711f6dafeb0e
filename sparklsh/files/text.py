"""Delimited text and JSON Lines, read by Spark with every doubtful cell left as a string."""

import json
import logging
from collections import defaultdict
from functools import reduce
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import StringType, StructField, StructType

from sparklsh.engine.features import quoted
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.errors import InputError
from sparklsh.files.cells import BLANKS
from sparklsh.files.dialect import (
    FALLBACK_ENCODING,
    HEAD_BYTES,
    Dialect,
    TextOptions,
    clean_name,
    decode,
    sniff,
)

log = logging.getLogger("sparklsh")

# A smaller file is read by one task, so quotes may span lines anywhere.
_WHOLE_FILE_BYTES = 64 << 20
_TOTAL = r"(?i)^((grand )?totals?|sum|summe|gesamt|totale)[ :]*$"
_CORRUPT = "sparklsh_corrupt"


def _charset(spark: SparkSession, encoding: str, options: TextOptions) -> str:
    """Java's name for a Python codec."""
    if encoding.startswith("utf"):
        return encoding.upper().replace("-SIG", "").replace("-LE", "LE").replace("-BE", "BE")
    if encoding == FALLBACK_ENCODING and not options.encoding:
        log.warning("the input is not UTF-8; reading it as Windows-1252 (--encoding names another)")
    if not spark.version.startswith("3."):
        # Spark 4 refuses code pages otherwise.
        spark.conf.set("spark.sql.legacy.javaCharsets", "true")
    return encoding


def literal_paths(paths: list[str]) -> list[str]:
    """Spark expands patterns in every path, also in those of files that were already found."""
    return ["".join("\\" + c if c in "\\{}[]*?" else c for c in path) for path in paths]


def read_delimited(
    spark: SparkSession, files: list[tuple[str, int]], options: TextOptions
) -> tuple[DataFrame, bool]:
    """The rows, and whether semicolons part them, which hints at a decimal comma."""
    system, groups = file_system(spark), defaultdict(list)
    for path, size in files:
        if dialect := sniff(path, system.head(path, HEAD_BYTES), options):
            groups[dialect, dialect.multiline or size <= _WHOLE_FILE_BYTES].append(path)
    if not groups:
        raise InputError(f"there are no rows in {files[0][0]}")
    (first, _), first_paths = next(iter(groups.items()))
    for (dialect, _), paths in groups.items():
        if set(dialect.names) != set(first.names):
            raise InputError(
                f"the files differ in their columns: {first_paths[0]} has "
                f"{', '.join(first.names)}, "
                f"and {paths[0]} has {', '.join(dialect.names)}"
            )
    if not first.has_header:
        log.info(
            "no header found, so the columns are column_1, column_2, ... (--header yes if "
            "there is one)"
        )
    if skipped := len(first.above) - first.has_header if first.above else 0:
        log.info(
            "skipped %d line(s) above the table, from %r",
            skipped,
            " ".join(first.above[0]).strip()[:60],
        )
    frames = [
        _read_group(spark, paths, dialect, whole, options)
        for (dialect, whole), paths in groups.items()
    ]
    return reduce(DataFrame.unionByName, frames), first.delimiter == ";"


def _read_group(
    spark: SparkSession, paths: list[str], dialect: Dialect, whole: bool, options: TextOptions
) -> DataFrame:
    # Two spare columns catch rows that are longer than the header.
    width = len(dialect.names)
    cells = [f"c{place}" for place in range(width + 2)]
    whole = whole or dialect.encoding.startswith(("utf-16", "utf-32"))
    frame = spark.read.csv(
        literal_paths(paths),
        schema=StructType([StructField(name, StringType()) for name in cells]),
        sep=dialect.delimiter,
        encoding=_charset(spark, dialect.encoding, options),
        escape='"',
        header=dialect.has_header and not dialect.above,
        multiLine=whole,
        # Left to itself, the whole-file reader trusts the first line end that it meets.
        lineSep=dialect.newline if whole else None,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        maxColumns=max(20_480, 2 * width),
    )
    content = sf.btrim(sf.concat_ws("", *cells), sf.lit(BLANKS + "\x1a"))
    frame = frame.where(~content.isin("", "```"))  # the fence of a table copied from Markdown
    if dialect.above:
        squeezed = [
            "".join(c for c in "".join(row) if c not in BLANKS + '"') for row in dialect.above
        ]
        frame = frame.where(~sf.translate(content, BLANKS + '"', "").isin(squeezed))
    spill = sf.btrim(sf.concat_ws("", *cells[width:]), sf.lit(BLANKS))
    is_total = sf.coalesce(*cells[:2]).rlike(_TOTAL)
    for row in frame.where((spill != "") | is_total).orderBy(spill.desc()).head(1):
        if any(cell and cell.strip(BLANKS) for cell in row[width:]):
            shown = dialect.delimiter.join(cell or "" for cell in row)[:200]
            raise InputError(
                f"a row of {paths[0]} has more than the table's {width} cells: {shown!r}"
            )
        frame = _without_totals(frame, is_total, cells[:width])
    return frame.select(*cells[:width]).toDF(*dialect.names)


def _without_totals(frame: DataFrame, is_total: Column, cells: list[str]) -> DataFrame:
    """A row that is called a total is one only if it adds up."""
    is_total = sf.coalesce(is_total, sf.lit(False))
    signs = sf.when(is_total, -1).otherwise(1)
    numbers = [sf.expr(f"try_cast(replace({cell}, ',', '.') as double)") for cell in cells[:20]]
    if not any(
        frame.select(
            *(sf.abs(sf.sum(signs * n)) < 1e-4 * sf.sum(sf.abs(n)) for n in numbers)
        ).collect()[0]
    ):
        log.warning("a row is labelled as a total, but is not the sum of the others; it is kept")
        return frame
    log.info("left out the row of totals")
    return frame.where(~is_total)


def read_json(spark: SparkSession, files: list[tuple[str, int]], options: TextOptions) -> DataFrame:
    system, groups = file_system(spark), defaultdict(list)
    order: list[str] = []
    for path, _ in files:
        text, encoding = decode(path, system.head(path, HEAD_BYTES), options.encoding)
        if text.strip():
            groups[encoding, text.lstrip().startswith("[")].append(path)
            order = order or _first_keys(text)
    frames = []
    for (encoding, is_array), paths in groups.items():
        reader = spark.read.option("columnNameOfCorruptRecord", _CORRUPT).option(
            "multiLine", is_array
        )
        if encoding == "utf-8":
            frames.append(reader.json(literal_paths(paths)))
        elif is_array:
            frames.append(
                reader.json(literal_paths(paths), encoding=_charset(spark, encoding, options))
            )
        else:
            # The JSON reader cannot find the lines of such a file, but the CSV reader can.
            lines = spark.read.csv(
                literal_paths(paths),
                "line string",
                sep="\x01",
                quote="",
                multiLine=True,
                encoding=_charset(spark, encoding, options),
            )
            lines = lines.select(sf.btrim("line", sf.lit(BLANKS)).alias("line")).where("line != ''")
            jvm: Any = spark._jvm
            strings = getattr(lines._jdf, "as")(jvm.org.apache.spark.sql.Encoders.STRING())
            frames.append(DataFrame(reader._jreader.json(strings), spark))
    if not frames:
        raise InputError(f"there are no rows in {files[0][0]}")
    frame = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
    if _CORRUPT in frame.columns:
        example = frame.columns != [_CORRUPT] and frame.where(quoted(_CORRUPT).isNotNull()).first()
        shown = f": {example[_CORRUPT][:200]!r}" if example else ""
        raise InputError(f"{files[0][0]} has a line that is not one JSON object{shown}")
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
