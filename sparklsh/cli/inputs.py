"""Opening a command's input, and speaking of it in the user's own column names."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from sparklsh import progress
from sparklsh.cli.bundle import PROJECTED
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.preprocessing import FEATURES, check_cells
from sparklsh.files.table import read_first_rows, read_table
from sparklsh.files.text.dialect import TextOptions
from sparklsh.report.clusters import shorten

_NAMED = 50
_SURELY_NUMERIC = 0.9  # of a column's first cells; later ones could hardly make it text


def _text_options(options: argparse.Namespace) -> TextOptions:
    return TextOptions(
        options.encoding, options.delimiter, options.decimal, options.header, options.sheet
    )


def open_input(
    spark: SparkSession, options: argparse.Namespace, width: int | None = None
) -> Columns:
    table = read_table(spark, options.input, options.format, _text_options(options), width)
    return Columns(table, options.decimal)


def choose_features(
    columns: Columns, options: argparse.Namespace, earlier: list[str] | None = None
) -> list[str]:
    """Those named, or an earlier model's, or else all that can be. Columns with a role are none."""
    carried = [columns.carry(name) for name in (options.id, options.describe) if name]
    reserved = carried + ([options.weight] if options.weight else [])
    features = columns.choose_features(
        options.features or earlier, (options.exclude or []) + reserved
    )
    if both := [name for name in carried if name in features]:
        raise InputError(f"column '{both[0]}' cannot be both a feature and --id or --describe")
    return features


def announce(columns: Columns, options: argparse.Namespace, features: list[str]) -> None:
    roles = [*features, options.weight, options.id, options.describe]
    unused = [name for name in columns.sheet.columns if name not in roles]
    for title, names in (("Features", features), ("Not used", unused)):
        if names:
            more = f", and {len(names) - _NAMED:,} more" if names[_NAMED:] else ""
            progress.say(f"{title}: {', '.join(map(shorten, names[:_NAMED]))}{more}")


def check_first_rows(options: argparse.Namespace) -> bool:
    """Raise what a local file's first rows would, with no Spark. Says whether the file is small."""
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
        if not table.is_whole:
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


@contextmanager
def naming(features: list[str]) -> Iterator[None]:
    """Errors speak of the user's columns, and not of ours."""
    try:
        yield
    except InputError as error:
        theirs = ", ".join(features[:8])
        raise InputError(str(error).replace(FEATURES, theirs).replace(PROJECTED, theirs)) from None
