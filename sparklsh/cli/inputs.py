"""Opening a command's input, and speaking of it in the user's own column names."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec

from pyspark.sql import DataFrame, SparkSession

from sparklsh import progress
from sparklsh.cli.bundle import PROJECTED
from sparklsh.engine.features import is_vector
from sparklsh.engine.tasks.embedding import Origin, embedded
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.preprocessing import FEATURES, check_cells, is_id_name
from sparklsh.files.table import read_first_rows, read_table
from sparklsh.files.text.dialect import TextOptions
from sparklsh.formats.preprocessing import Preprocessing
from sparklsh.report.clusters import shorten
from sparklsh.texts.embedder import Embedder
from sparklsh.texts.models import MISSING_EXTRA

EMBEDDING = "embedding"
_NAMED = 50  # columns in one line of the log
_SURELY_NUMERIC = 0.9  # of a column's first cells; later ones could hardly make it text


def _text_options(options: argparse.Namespace, texts: list[str] | None = None) -> TextOptions:
    given = options.encoding, options.delimiter, options.decimal, options.header, options.sheet
    texts = texts or getattr(options, "embed", None) or []
    return TextOptions(*given, options.quoting, tuple(texts))


def open_input(
    spark: SparkSession,
    options: argparse.Namespace,
    steps: Preprocessing | None = None,
    path: str = "",
) -> Columns:
    """The command's input, or the table at another path. `steps` are a saved model's."""
    text_options = _text_options(options, steps.features if steps and steps.embedding else None)
    width = steps.width if steps else None
    table = read_table(spark, path or options.input, options.format, text_options, width)
    return Columns(table, options.decimal)


def named_embedder(options: argparse.Namespace) -> Embedder | None:
    if not options.embed:
        return None
    model = Embedder.located(options.embedding_model)
    return Embedder(model, prompt=options.embedding_prompt or "")


def ready_vectors(columns: Columns, steps: Preprocessing, embedder: Embedder) -> str | None:
    """The table's column that has the vectors of these steps' texts already, if there is one."""
    for field in filter(is_vector, columns.sheet.schema):
        origin = Origin.of(field)
        is_alike = origin is not None and embedder.would_give(origin.embedder)
        if field.name == steps.embedded and origin and not is_alike:
            raise InputError(
                f"column '{field.name}' was embedded with {origin.embedder.title}, and the "
                f"model's rows with {embedder.title}; drop it, to embed the texts"
            )
        if field.name == steps.embedded or (
            origin and is_alike and origin.columns == steps.features
        ):
            progress.say(f"The texts are not embedded again: their vectors are in '{field.name}'")
            return field.name
    return None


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
    features = columns.choose_features(
        options.features or earlier, (options.exclude or []) + reserved
    )
    if both := [name for name in carried if name in features]:
        raise InputError(f"column '{both[0]}' cannot be both a feature and --id or --describe")
    is_cosine = options.command == "dedup" or options.distance == "cosine"
    if is_cosine and len(features) == 1 and not columns.holds_vectors(features):
        raise InputError(
            f"the only feature is '{features[0]}', and a cosine on one column tells nothing"
            + columns.embedding_hint()
        )
    if columns.texts and not (options.features or earlier) and all(map(is_id_name, features)):
        raise InputError(f"only the id '{features[0]}' holds numbers" + columns.embedding_hint())
    return features


def with_features(
    spark: SparkSession,
    columns: Columns,
    features: list[str],
    embedder: Embedder | None,
    on_invalid: str,
    cleanup: ExitStack,
) -> tuple[DataFrame, Embedder | None, dict[str, int]]:
    """The table with a column of features; the embedding model as found; each column's gaps."""
    if embedder is None:
        gaps = check_cells(columns, features, on_invalid)
        return columns.with_features(spark, features, FEATURES), None, gaps
    if on_invalid == "impute":
        raise InputError("--on-invalid impute needs plain columns, and not a text")
    texts, skip = list(map(columns.carry_text, features)), on_invalid == "skip"
    frame = embedded(columns.typed(spark), texts, embedder, FEATURES, skip, cleanup)
    origin = Origin.of(frame.schema[FEATURES])
    assert origin is not None
    return frame, origin.embedder, {}


def with_embedding(frame: DataFrame) -> DataFrame:
    """As it is written out, to be used again."""
    return frame.withColumnRenamed(FEATURES, EMBEDDING)


def announce(columns: Columns, options: argparse.Namespace, features: list[str]) -> None:
    roles = [*features, options.weight, options.id, options.describe]
    roles.append(getattr(options, "priority", None))
    unused = [name for name in columns.table.sheet.columns if name not in roles]
    for title, names in (("Features", features), ("Not used", unused)):
        if names:
            more = f", and {len(names) - _NAMED:,} more" if names[_NAMED:] else ""
            progress.say(f"{title}: {', '.join(map(shorten, names[:_NAMED]))}{more}")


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


@contextmanager
def naming(features: list[str]) -> Iterator[None]:
    """Errors speak of the user's columns, and not of ours."""
    try:
        yield
    except InputError as error:
        theirs = ", ".join(features[:8])
        raise InputError(str(error).replace(FEATURES, theirs).replace(PROJECTED, theirs)) from None
