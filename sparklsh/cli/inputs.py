"""Opening a command's input, and speaking of it in the user's own column names."""

import argparse
import logging
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from pyspark.sql import SparkSession

from sparklsh import progress
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import check_cells, describe_labels, find_features
from sparklsh.cli.reading.table import read_first_rows, read_table
from sparklsh.cli.reading.text.dialect import TextOptions
from sparklsh.cli.report.clusters import shorten
from sparklsh.errors import InputError
from sparklsh.saved.preparation.embedder import MISSING_EXTRA

_NAMED = 50  # columns in one line of the log
_SURELY_NUMERIC = 0.9  # of a column's first cells; later ones could hardly make it text


def _text_options(options: argparse.Namespace, texts: list[str] | None = None) -> TextOptions:
    given = options.encoding, options.delimiter, options.decimal, options.header, options.sheet
    texts = texts or getattr(options, "embed", None) or []
    return TextOptions(*given, options.quoting, tuple(texts))


def open_input(
    spark: SparkSession,
    options: argparse.Namespace,
    path: str = "",
    *,
    texts: list[str] | None = None,
    width: int | None = None,
) -> Columns:
    """Open the command's input, or another path. A saved model gives `texts` and `width`."""
    text_options = _text_options(options, texts)
    table = read_table(spark, path or options.input, options.format, text_options, width)
    return Columns(table, options.decimal)


def described_columns(options: argparse.Namespace) -> list[str]:
    """The columns whose text a report shows."""
    return [options.describe] if options.describe else options.embed or []


def choose_features(
    columns: Columns, options: argparse.Namespace, earlier: list[str] | None = None
) -> list[str]:
    """Those named, or an earlier model's, or else all that can be. Columns with a role are none."""
    carried = [columns.carry(name) for name in (options.id, options.describe) if name]
    if options.embed:
        return list(map(columns.carry_text, options.embed))
    if options.embedding_model or options.embedding_prompt:
        raise InputError("--embedding-model and --embedding-prompt need --embed COLUMN")
    reserved = carried + ([columns.need(options.weight)] if options.weight else [])
    if getattr(options, "priority", None) in columns.sheet.columns:
        reserved.append(columns.need(options.priority))
    named = options.features or earlier
    features = find_features(columns, named, (options.exclude or []) + reserved)
    if both := [name for name in carried if name in features]:
        raise InputError(f"column '{both[0]}' cannot be both a feature and --id or --describe")
    is_cosine = options.command == "dedup" or options.distance == "cosine"
    if is_cosine and len(features) == 1 and not columns.holds_vectors(features):
        raise InputError(
            f"the only feature is '{features[0]}', and a cosine on one column tells nothing"
            + columns.embedding_hint()
        )
    if options.command == "dedup" and not named and not columns.holds_vectors(features):
        listed = ",".join(features) if len(features) <= _NAMED else "A,B"
        raise InputError(
            "the table has no column of vectors, and different rows often agree in a few plain "
            f"numbers{columns.embedding_hint() or '. To compare texts, pass --embed COLUMN'}; "
            f"to compare numbers, name them: --features {shlex.quote(listed)}"
        )
    return features


def announce(columns: Columns, options: argparse.Namespace, features: list[str]) -> None:
    roles = [*features, options.weight, options.id, options.describe]
    roles.append(getattr(options, "priority", None))
    unused = [name for name in columns.table.sheet.columns if name not in roles]
    labels = [name for name in unused if name in columns.labels]
    unused = [name for name in unused if name not in labels]
    for title, names in (("Features", features), ("Not used", unused)):
        if names:
            more = f", and {len(names) - _NAMED:,} more" if names[_NAMED:] else ""
            progress.say(f"{title}: {', '.join(map(shorten, names[:_NAMED]))}{more}")
    if labels:
        progress.say(f"Carried along: {describe_labels(columns, labels)}")


def check_first_rows(options: argparse.Namespace) -> bool:
    """Raise what a local file's first rows would, with no Spark. Says whether the file is small."""
    if getattr(options, "embed", None):
        if find_spec("sentence_transformers") is None:
            raise InputError(MISSING_EXTRA)
        return False  # however few the texts, all cores should embed them
    if not options.input or "://" in options.input.removeprefix("file://"):
        return False
    with _silenced():
        table = read_first_rows(options.input, options.format, _text_options(options))
        if (
            table is None
            or not hasattr(options, "features")
            or getattr(options, "warm_start", None)
        ):
            return table is not None and table.is_small
        if not table.is_whole and options.decimal is None and table.semicolons:
            return False  # a later row may settle the decimal mark
        columns = Columns(table, options.decimal)
        try:
            features = choose_features(columns, options)
        except InputError:
            if table.is_whole:
                raise
            return False
        if not table.is_whole and not columns.holds_vectors(features):
            profiles = columns.profiles
            sure = (
                n for n in features if profiles[n].numbers > _SURELY_NUMERIC * profiles[n].filled
            )
            features = [
                n for n in sure if profiles[n].own_mark or not profiles[n].either_with_comma
            ]
        if features and options.command != "nightly":
            check_cells(columns, features, options.on_invalid)
    return table.is_small


@contextmanager
def _silenced() -> Iterator[None]:
    """The command itself will say all this again."""
    log = logging.getLogger("sparklsh")
    was, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was
