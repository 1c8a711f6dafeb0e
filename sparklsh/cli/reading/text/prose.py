"""Read plain text that is no table: a text on each line, or a text in each file."""

import logging
import re
from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.reading import listing
from sparklsh.cli.reading.listing import File
from sparklsh.cli.reading.text import encodings
from sparklsh.cli.reading.text.dialect import TextOptions, names_a_column
from sparklsh.cli.reading.text.encodings import HEAD_BYTES, decode, warn_of_detected
from sparklsh.cli.reading.text.lines import read_lines
from sparklsh.errors import InputError, without_passwords
from sparklsh.saved.folders import FileSystem, decompressed

log = logging.getLogger("sparklsh")

FORMATS = ("lines", "documents")
_MOST_DETECTED = 10_000  # the driver takes some milliseconds to detect each file's encoding


def format_of(system: FileSystem, path: str, files: list[File], options: TextOptions) -> str | None:
    """Name one of FORMATS if --embed names a column that these .txt files do not have."""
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
) -> DataFrame:
    """Read the texts into the column that is to be embedded. Documents also get `file`."""
    if len(options.embedded) != 1:
        raise InputError(f"--format {format_name} gives one column; name it with --embed text")
    texts = _text_files(files) or files
    if len(texts) < len(files):
        log.warning("%d file(s) are left out, as not named like .txt", len(files) - len(texts))
    if format_name == "documents":
        return _read_documents(spark, texts, options).toDF("file", *options.embedded)
    return read_lines(spark, system, texts, options).toDF(*options.embedded)


def _read_documents(spark: SparkSession, files: list[File], options: TextOptions) -> DataFrame:
    """Read a text from each file. Executors lack chardet, so the driver names the encodings."""
    contents = listing.contents(spark, files)
    detected = {}
    if options.encoding is None:
        legacy = contents.mapInArrow(_legacy_samples, "path string, words binary")
        samples = legacy.limit(_MOST_DETECTED + 1).collect()
        if len(samples) > _MOST_DETECTED:
            raise InputError(
                f"over {_MOST_DETECTED:,} files are not UTF-8; name their encoding with --encoding"
            )
        detected = {path: encodings.detect(path, bytes(words)) for path, words in samples}
        warn_of_detected(set(detected.values()), None)
    decoder = partial(_documents, detected, options.encoding or "utf-8")
    return contents.mapInArrow(decoder, "file string, text string")


def _unpacked(batch: pa.RecordBatch) -> Iterator[tuple[str, bytes]]:
    for path, content in listing.each_file([batch]):
        yield path, decompressed(path, content)


def _legacy_samples(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        found = {
            path: encodings.sample(data)
            for path, data in _unpacked(batch)
            if not encodings.is_unicode(data)
        }
        if found:
            yield pa.record_batch({"path": list(found), "words": list(found.values())})


def _documents(
    detected: dict[str, str], otherwise: str, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        paths, texts = [], []
        for path, data in _unpacked(batch):
            paths.append(without_passwords(path))
            texts.append(decode(path, data, detected.get(path, otherwise))[0].strip())
        yield pa.record_batch({"file": paths, "text": pa.array(texts, pa.string())})
