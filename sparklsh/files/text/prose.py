"""Plain text that is no table: a text on each line, or a text in each file."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.engine.session import binary_values
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.errors import InputError
from sparklsh.files import listing
from sparklsh.files.listing import File
from sparklsh.files.sheet import Sheet
from sparklsh.files.text.dialect import HEAD_BYTES, TextOptions, decode, names_a_column
from sparklsh.files.text.reading import read_lines, warn_of_guess

log = logging.getLogger("sparklsh")

FORMATS = ("lines", "documents")


def format_of(system: FileSystem, path: str, files: list[File], options: TextOptions) -> str | None:
    """One of FORMATS, if a text is to be embedded and these .txt files have no column for it."""
    texts = _text_files(files)
    if len(options.embedded) != 1 or not texts or any(file.named_format for file in files):
        return None
    head = system.unpacked(texts[0].path, HEAD_BYTES)
    if listing.format_of(head) not in ("csv", "libsvm"):
        return None
    if names_a_column(decode(texts[0].path, head, options.encoding)[0], options):
        return None
    if system.is_file(path) or all(file.name.startswith("part-") for file in texts):
        log.info("each line is one text (--format documents makes it each file)")
        return "lines"
    log.info("each file is one text (--format lines makes it each line)")
    return "documents"


def _text_files(files: list[File]) -> list[File]:
    return [file for file in files if re.search(r"\.te?xt$", file.name)]


def read_prose(
    spark: SparkSession,
    system: FileSystem,
    files: list[File],
    format_name: str,
    options: TextOptions,
) -> Sheet:
    """A table of the texts, in the column that is to be embedded. Documents also have `file`."""
    if len(options.embedded) != 1:
        raise InputError(f"--format {format_name} gives one column; name it with --embed text")
    texts = _text_files(files) or files
    if len(texts) < len(files):
        log.warning("%d file(s) are left out, as not named like .txt", len(files) - len(texts))
    if format_name == "documents":
        contents = spark.read.format("binaryFile").load([file.literal for file in texts])
        decoder = partial(_documents, options.encoding)
        frame = contents.select("path", "content").mapInArrow(decoder, "file string, text string")
        return Sheet.of(frame.toDF("file", *options.embedded))
    by_encoding = defaultdict(list)
    for file in texts:
        head = system.unpacked(file.path, HEAD_BYTES)
        by_encoding[decode(file.path, head, options.encoding)[1]].append(file)
    warn_of_guess(set(by_encoding), options)
    frames = [read_lines(spark, alike, encoding) for encoding, alike in by_encoding.items()]
    return Sheet.of(reduce(DataFrame.unionByName, frames).toDF(*options.embedded))


def _documents(encoding: str | None, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        files = zip(batch["path"].to_pylist(), binary_values([batch], "content"), strict=True)
        texts = [decode(path, content.to_pybytes(), encoding)[0].strip() for path, content in files]
        yield pa.record_batch({"file": batch["path"], "text": pa.array(texts, pa.string())})
