"""Gathers the features of a command's table in one column, FEATURES."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import checked_gaps
from sparklsh.errors import InputError
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.spark.features import is_vector
from sparklsh.spark.jobs.embedding import Origin, embedded

FEATURES = "sparklsh_features"  # the column in which a command gathers each row's features


def named_embedder(options: argparse.Namespace) -> Embedder | None:
    """Return the embedder that the flags name, or None without --embed."""
    if not options.embed:
        return None
    model = Embedder.located(options.embedding_model)
    return Embedder(model, prompt=options.embedding_prompt or "")


def has_columns(columns: Columns, names: list[str]) -> bool:
    return {name.lower() for name in names} <= {name.lower() for name in columns.rows.columns}


def require_free(columns: Columns, name: str, flag: str) -> None:
    """Refuse an output column whose name the table has already. The flag gives it another."""
    if has_columns(columns, [name]):
        raise InputError(
            f"the output column '{name}' already exists; give the new one another name with {flag}"
        )


def stored_vectors(columns: Columns, texts: list[str], embedder: Embedder) -> str | None:
    """Name the column whose metadata says that this embedder made it from these texts."""
    for field in filter(is_vector, columns.rows.schema):
        origin = Origin.of(field)
        if origin and origin.is_of(texts) and embedder.is_like(origin.embedder):
            return field.name
    return None


def with_features(
    spark: SparkSession,
    columns: Columns,
    features: list[str],
    embedder: Embedder | None,
    on_invalid: str,
    cleanup: ExitStack,
) -> tuple[DataFrame, Embedder | None, dict[str, int]]:
    """Return the table with FEATURES, the embedder that made those, and each column's gaps."""
    if embedder is None:
        gaps = checked_gaps(columns, features, on_invalid)
        return columns.with_features(spark, features, FEATURES), None, gaps
    if on_invalid == "impute":
        raise InputError("--on-invalid impute needs plain columns, and not a text")
    texts = list(map(columns.keep_as_text, features))
    frame = embedded(columns.typed(spark), texts, embedder, FEATURES, on_invalid == "skip", cleanup)
    origin = Origin.of(frame.schema[FEATURES])
    assert origin is not None
    return frame, origin.embedder, {}


@contextmanager
def naming(features: list[str]) -> Iterator[None]:
    """Make errors name the user's columns in place of FEATURES."""
    try:
        yield
    except InputError as error:
        theirs = ", ".join(features[:8])
        raise InputError(str(error).replace(FEATURES, theirs)) from None
