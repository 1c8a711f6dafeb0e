"""A saved model, as the commands open and apply it."""

import argparse

from pyspark.sql import SparkSession

from sparklsh.cli.features import FEATURES
from sparklsh.errors import InputError
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.estimator import OTHER_OUTPUTS
from sparklsh.ml.persistence import load_any
from sparklsh.saved.preparation.steps import Imputing, Preparation
from sparklsh.saved.swap import recover
from sparklsh.spark.features import Columned
from sparklsh.spark.filesystem import file_system


def load_model(spark: SparkSession, path: str) -> ClusteringModel:
    """Open a model's folder, or the output folder that holds it."""
    files = file_system(spark)
    recover(files, path)
    if not files.exists(f"{path}/metadata") and files.exists(f"{path}/model/metadata"):
        path = f"{path}/model"
    model = load_any(spark, path)
    if not isinstance(model, ClusteringModel):
        raise InputError(f"{path} holds a {type(model).__name__}, not a k-means or mixture model")
    return model


def preparation_of(model: ClusteringModel) -> Preparation:
    """Return the model's preparation. One that was fitted in Python takes its `featuresCol`."""
    return model._preparation or Preparation.of_vectors(model.getFeaturesCol(), model.numFeatures)


def invalid_handling(preparation: Preparation, flag: str | None) -> str:
    """Say what --on-invalid means for a saved model: unless it is given, impute if the fit did."""
    has_medians = preparation.step(Imputing) is not None
    if flag == "impute" and not has_medians:
        raise InputError("this model holds no medians; fit it with --on-invalid impute")
    return flag or ("impute" if has_medians else "error")


def handling(on_invalid: str) -> str:
    """Give the `handleInvalid` for an --on-invalid. After imputing, a bad row is an error."""
    return "skip" if on_invalid == "skip" else "error"


def for_this_run(preparation: Preparation, on_invalid: str) -> Preparation:
    """Leave out the imputing, if the user wants gaps skipped or refused this time."""
    return preparation if on_invalid == "impute" else preparation.without(Imputing)


def applied(model: ClusteringModel, on_invalid: str, prediction_col: str) -> ClusteringModel:
    """Return a copy that reads FEATURES, and adds only the prediction and any nearest clusters."""
    extras = [name for name in OTHER_OUTPUTS if model.hasParam(name) and name != "nearestCol"]
    return model._prepared_by(for_this_run(preparation_of(model), on_invalid))._assign(
        featuresCol=FEATURES,
        predictionCol=prediction_col,
        handleInvalid=handling(on_invalid),
        **dict.fromkeys(extras, ""),
    )


def require_free_prediction(table: Columned, options: argparse.Namespace) -> None:
    if options.prediction_col.lower() in map(str.lower, table.columns):
        raise InputError(
            f"the output column '{options.prediction_col}' already exists; give the new one "
            "another name with --prediction-col"
        )
