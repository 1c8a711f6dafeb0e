"""A command's table with its features in one column."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import DataFrame, SparkSession

from sparklsh import progress
from sparklsh.cli.bundle import PROJECTED
from sparklsh.engine.features import is_vector
from sparklsh.engine.tasks.embedding import Origin, embedded
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.preprocessing import FEATURES
from sparklsh.files.roles import check_cells
from sparklsh.formats.preprocessing import Preprocessing
from sparklsh.texts.embedder import Embedder

EMBEDDING = "embedding"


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


@contextmanager
def naming(features: list[str]) -> Iterator[None]:
    """Errors speak of the user's columns, and not of ours."""
    try:
        yield
    except InputError as error:
        theirs = ", ".join(features[:8])
        raise InputError(str(error).replace(FEATURES, theirs).replace(PROJECTED, theirs)) from None
