"""A command's table with its features in one column."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession

from sparklsh import progress
from sparklsh.cli.inputs import open_input
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import check_cells
from sparklsh.errors import InputError
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.spark.features import find_field, is_vector
from sparklsh.spark.jobs.embedding import Origin, embedded

FEATURES = "sparklsh_features"  # the column in which a command gathers each row's features


def named_embedder(options: argparse.Namespace) -> Embedder | None:
    if not options.embed:
        return None
    model = Embedder.located(options.embedding_model)
    return Embedder(model, prompt=options.embedding_prompt or "")


def open_for_model(
    spark: SparkSession, options: argparse.Namespace, preparation: Preparation
) -> Columns:
    """Open the command's input, knowing which columns a saved model will want."""
    texts = preparation.names if preparation.embedder else None
    return open_input(spark, options, texts=texts, width=preparation.width)


def features_of_model(
    columns: Columns, preparation: Preparation, moved_model: str | None
) -> tuple[list[str], Embedder | None]:
    """Name the columns that a saved model reads, and give the embedder if those are texts."""
    if (embedder := preparation.embedder) is None:
        for column in preparation.columns:
            column.check_units(columns.units.get(find_field(columns.sheet, column.name).name, []))
        return preparation.names, None
    if moved_model:
        embedder = replace(embedder, model=Embedder.located(moved_model))
    if has_columns(columns, preparation.names):
        return preparation.names, embedder
    name = stored_vectors(columns, preparation.names, embedder) or preparation.embedded
    if not name or not has_columns(columns, [name]):
        return preparation.names, embedder
    origin = Origin.of(find_field(columns.sheet, name))
    if origin and not embedder.is_like(origin.embedder):
        raise InputError(
            f"column '{name}' was embedded with {origin.embedder.title}, and the model's rows "
            f"with {embedder.title}; give the texts instead"
        )
    progress.say(f"The table has no texts, so their vectors are taken from '{name}'")
    return [name], None


def has_columns(columns: Columns, names: list[str]) -> bool:
    return {name.lower() for name in names} <= {name.lower() for name in columns.sheet.columns}


def stored_vectors(columns: Columns, texts: list[str], embedder: Embedder) -> str | None:
    """Name the column whose metadata says that this embedder made it from these texts."""
    for field in filter(is_vector, columns.sheet.schema):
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


@contextmanager
def naming(features: list[str]) -> Iterator[None]:
    """Errors speak of the user's columns, and not of ours."""
    try:
        yield
    except InputError as error:
        theirs = ", ".join(features[:8])
        raise InputError(str(error).replace(FEATURES, theirs)) from None
