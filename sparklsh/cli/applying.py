"""A command's input as a saved model takes it."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.bundle import Bundle, applied, projected
from sparklsh.cli.features import naming, ready_vectors, with_features
from sparklsh.cli.inputs import open_input
from sparklsh.engine.features import require_absent, wrong_width
from sparklsh.engine.spark_data import Source
from sparklsh.engine.tasks.moments import Rows
from sparklsh.files.preprocessing import FEATURES, imputed, standardized
from sparklsh.ml.clustering import ClusteringModel


@contextmanager
def model_and_rows(
    spark: SparkSession, options: argparse.Namespace, outputs: list[str]
) -> Iterator[tuple[ClusteringModel, DataFrame]]:
    """The saved model, and the table with the column that it reads. `outputs` must be free."""
    bundle = Bundle.load(spark, options.model)
    steps, on_invalid = bundle.preprocessing, bundle.on_invalid(options.on_invalid)
    columns = open_input(spark, options, steps)
    require_absent(columns.sheet, outputs)
    if options.id:
        columns.carry(options.id)
    features, embedder = steps.features, steps.embedder_at(options.embedding_model)
    if embedder and (ready := ready_vectors(columns, steps, embedder)):
        features, embedder = [ready], None
    with ExitStack() as cleanup, naming(features):
        frame = with_features(spark, columns, features, embedder, on_invalid, cleanup)[0]
        if on_invalid == "impute":
            frame = imputed(frame, steps)
        elif on_invalid == "error" and columns.holds_vectors(features):
            width = Rows.of(Source(frame, FEATURES)).width
            if width != steps.width:
                raise wrong_width(FEATURES, width, steps.width)
        frame, column = projected(standardized(frame, steps), bundle.projection, on_invalid)
        yield applied(bundle.model, column, on_invalid), frame
