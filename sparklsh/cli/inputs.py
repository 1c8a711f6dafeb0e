"""Open a command's input, and choose its features as the flags say."""

import argparse
import logging
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from pyspark.sql import SparkSession

from sparklsh import progress
from sparklsh.cli.features import has_columns, require_free
from sparklsh.cli.options import Flags
from sparklsh.cli.reading.catalog import TableName
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import check_cells, describe_identifiers, find_features
from sparklsh.cli.reading.table import Table, read_first_rows, read_table
from sparklsh.cli.reading.text.dialect import TextOptions
from sparklsh.cli.report.clusters import shorten
from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.preparation.cells import Profile
from sparklsh.saved.preparation.embedder import MISSING_EXTRA

_COMPARING = ("dedup", "neighbors")  # these commands compare rows with rows
_MOST_NAMED = 50  # columns in one line of the log
_SURELY_NUMERIC = 0.9  # if this share of its first cells are numbers, a column is numeric


def _text_options(options: argparse.Namespace, texts: list[str] | None = None) -> TextOptions:
    given = options.encoding, options.delimiter, options.decimal, options.header, options.sheet
    texts = texts or getattr(options, "embed", None) or []
    return TextOptions(*given, options.quoting, tuple(texts))


def with_table_names(options: Flags) -> Flags:
    """Under `--format table`, mark the input and any reference as names, and not paths."""
    if options.format != "table":
        return options
    given = {flag: getattr(options, flag, None) for flag in ("input", "against")}
    return options.replace(**{flag: TableName(name) for flag, name in given.items() if name})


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


def input_needs_id(options: Flags) -> bool:
    """Say whether the input's rows must have ids. The queries of another table need none."""
    return not (options.command == "neighbors" and options.against)


def for_input(options: Flags, columns: Columns) -> Flags:
    """Check that the input has room for its neighbours, and return the flags that apply to it."""
    if options.command == "neighbors":
        require_free(columns, options.neighbors_col, "--neighbors-col")
    if options.id and not (input_needs_id(options) or has_columns(columns, [options.id])):
        return options.replace(id=None)  # it names the reference's ids
    return options


def described_columns(options: argparse.Namespace) -> list[str]:
    """Name the columns whose text a report shows."""
    if options.describe:
        return [options.describe]
    return options.embed or []


def choose_features(
    columns: Columns, options: argparse.Namespace, earlier: list[str] | None = None
) -> list[str]:
    """Return the columns that the flags name, or an earlier model's, or else all that can be.

    A column that has another role, such as --id or --weight, is not found as a feature.
    """
    carried = [columns.keep_id(name) for name in (options.id, options.describe) if name]
    if options.embed:
        return list(map(columns.keep_as_text, options.embed))
    if options.embedding_model or options.embedding_prompt:
        raise InputError("--embedding-model and --embedding-prompt need --embed COLUMN")
    reserved = list(carried)
    if options.weight:
        reserved.append(columns.keep(options.weight))
    if getattr(options, "priority", None) in columns.rows.columns:
        reserved.append(columns.keep(options.priority))
    named = options.features or earlier
    features = find_features(columns, named, (options.exclude or []) + reserved)
    if both := [name for name in carried if name in features]:
        raise InputError(f"column '{both[0]}' cannot be both a feature and --id or --describe")
    if columns.holds_vectors(features):
        return features
    if len(features) == 1 and options.distance == "cosine":
        remedy = "" if options.command == "dedup" else "; --distance euclidean compares its values"
        raise InputError(
            f"the only feature is '{features[0]}', and a cosine on one column tells nothing{remedy}"
            + columns.embedding_hint()
        )
    if options.command in _COMPARING and not named:
        listed = ",".join(features) if len(features) <= _MOST_NAMED else "A,B"
        raise InputError(
            "the table has no column of vectors, and different rows often agree in a few plain "
            f"numbers{columns.embedding_hint() or '. To compare texts, pass --embed COLUMN'}; "
            f"to compare numbers, name them: --features {shlex.quote(listed)}"
        )
    return features


def announce(columns: Columns, options: argparse.Namespace, features: list[str]) -> None:
    """Tell the user which columns are features, which are not used, and which are carried."""
    roles = [*features, options.weight, options.id, options.describe]
    roles.append(getattr(options, "priority", None))
    unused = [name for name in columns.table.rows.columns if name not in roles]
    carried = [name for name in unused if name in columns.identifiers]
    unused = [name for name in unused if name not in carried]
    for title, names in (("Features", features), ("Not used", unused)):
        if names:
            more = f", and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
            progress.say(f"{title}: {', '.join(map(shorten, names[:_MOST_NAMED]))}{more}")
    if carried:
        progress.say(f"Carried along: {describe_identifiers(columns, carried)}")


def check_first_rows(options: Flags) -> bool:
    """Raise the errors in a local file's first rows before Java starts. Say if the job is small."""
    if getattr(options, "embed", None):
        if find_spec("sentence_transformers") is None:
            raise InputError(MISSING_EXTRA)
        return False  # however few the texts, all cores should embed them
    with _silenced():
        try:
            table = _first_rows(options.input, options)
            if table is None:
                return False
            if hasattr(options, "features") and not getattr(options, "warm_start", None):
                _check_features(Columns(table, options.decimal), options)
            if table.is_small and getattr(options, "against", None):
                table = _first_rows(options.against, options)
        except NoRowsError:
            if options.command not in _COMPARING:
                raise
            return False  # the command itself knows what an empty table gives
    return table is not None and table.is_small


def _first_rows(path: str | None, options: Flags) -> Table | None:
    if not path or isinstance(path, TableName) or "://" in path.removeprefix("file://"):
        return None
    return read_first_rows(path, options.format, _text_options(options))


def _check_features(columns: Columns, options: Flags) -> None:
    choose = choose_features if columns.table.is_whole else _certain_features
    features = choose(columns, for_input(options, columns))
    if features and options.command != "nightly":
        check_cells(columns, features, options.on_invalid)


def _certain_features(columns: Columns, options: argparse.Namespace) -> list[str]:
    """Choose those features of a table's first rows on which later rows could hardly differ."""
    if columns.table.semicolons and options.decimal is None:
        return []  # a later row may settle the decimal mark
    try:
        features = choose_features(columns, options)
    except InputError:
        return []
    if columns.holds_vectors(features):
        return features

    def is_certain(profile: Profile) -> bool:
        has_clear_mark = bool(profile.own_mark) or not profile.either_with_comma
        return has_clear_mark and profile.numbers > _SURELY_NUMERIC * profile.filled

    return [name for name in features if is_certain(columns.profiles[name])]


@contextmanager
def _silenced() -> Iterator[None]:
    """Turn off the log, since the command itself will say all this again."""
    log = logging.getLogger("sparklsh")
    was_disabled = log.disabled
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = was_disabled
