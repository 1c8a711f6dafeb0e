"""A command's input as a saved model takes it."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyspark.sql import DataFrame, SparkSession

from sparklsh.cli.bundle import (
    applied,
    invalid_handling,
    load_model,
    preparation_of,
    require_free_prediction,
)
from sparklsh.cli.features import FEATURES, features_of_model, naming, open_for_model, with_features
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.spark.data import Source
from sparklsh.spark.features import wrong_width
from sparklsh.spark.jobs.moments import Rows


@contextmanager
def model_and_rows(
    spark: SparkSession, options: argparse.Namespace
) -> Iterator[tuple[ClusteringModel, DataFrame]]:
    """Give the saved model, and the table with the column FEATURES that it reads."""
    model = load_model(spark, options.model)
    preparation = preparation_of(model)
    on_invalid = invalid_handling(preparation, options.on_invalid)
    columns = open_for_model(spark, options, preparation)
    if prediction_col := getattr(options, "prediction_col", ""):
        require_free_prediction(columns.sheet, options)
    if options.id:
        columns.carry(options.id)
    features, embedder = features_of_model(columns, preparation, options.embedding_model)
    with ExitStack() as cleanup, naming(features):
        frame = with_features(spark, columns, features, embedder, on_invalid, cleanup)[0]
        if on_invalid == "error" and columns.holds_vectors(features):
            width = Rows.of(Source(frame, FEATURES)).width
            if width != preparation.width:
                raise wrong_width(FEATURES, width, preparation.width)
        yield applied(model, on_invalid, prediction_col), frame
