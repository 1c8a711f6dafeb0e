"""Opens a saved model for a command, and reads the command's input as that model takes it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession

from sparklsh import progress
from sparklsh.cli.features import (
    FEATURES,
    has_columns,
    naming,
    require_free,
    stored_vectors,
    with_features,
)
from sparklsh.cli.inputs import open_input
from sparklsh.cli.options import Flags
from sparklsh.cli.reading.columns import Columns
from sparklsh.errors import InputError
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.persistence import load_any
from sparklsh.saved.models import model_path
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.steps import Imputing, Preparation
from sparklsh.spark.features import FeatureSource, find_field, wrong_width
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.jobs.embedding import Origin
from sparklsh.spark.jobs.moments import Rows


@contextmanager
def model_and_rows(
    spark: SparkSession, options: Flags, prediction_col: str = ""
) -> Iterator[tuple[ClusteringModel, DataFrame]]:
    """Give the saved model, and the table with the column FEATURES that it reads."""
    model = load_model(spark, options.model)
    preparation = preparation_of(model)
    on_invalid = invalid_handling(preparation, options.on_invalid)
    columns = open_for_model(spark, options, preparation)
    if prediction_col:
        require_free(columns, prediction_col, "--prediction-col")
    if options.id:
        columns.keep_id(options.id)
    features, embedder = features_of_model(columns, preparation, options.embedding_model)
    with ExitStack() as cleanup, naming(features):
        frame = with_features(spark, columns, features, embedder, on_invalid, cleanup)[0]
        if on_invalid == "error" and columns.holds_vectors(features):
            width = Rows.of(FeatureSource(frame, FEATURES)).width
            if width != preparation.width:
                raise wrong_width(FEATURES, width, preparation.width)
        yield applied(model, on_invalid, prediction_col), frame


def load_model(spark: SparkSession, path: str) -> ClusteringModel:
    """Open a model's folder, or the output folder that holds it."""
    path = model_path(file_system(spark), path)
    model = load_any(spark, path)
    if not isinstance(model, ClusteringModel):
        raise InputError(f"{path} holds a {type(model).__name__}, not a k-means or mixture model")
    return model


def preparation_of(model: ClusteringModel) -> Preparation:
    """Return the model's preparation. One that was fitted in Python takes its `featuresCol`."""
    return model._preparation or Preparation.of_vectors(model.getFeaturesCol(), model.numFeatures)


def open_for_model(spark: SparkSession, options: Flags, preparation: Preparation) -> Columns:
    """Open the command's input, knowing which columns a saved model will want."""
    texts = preparation.names if preparation.embedder else None
    return open_input(spark, options, texts=texts, width=preparation.width)


def features_of_model(
    columns: Columns, preparation: Preparation, moved_model: str | None
) -> tuple[list[str], Embedder | None]:
    """Name the columns that a saved model reads, and give the embedder if those are texts."""
    if (embedder := preparation.embedder) is None:
        for column in preparation.columns:
            column.check_units(columns.units.get(find_field(columns.rows, column.name).name, []))
        columns.encode(preparation.columns)
        return preparation.names, None
    if moved_model:
        embedder = replace(embedder, model=Embedder.located(moved_model))
    if has_columns(columns, preparation.names):
        return preparation.names, embedder
    name = stored_vectors(columns, preparation.names, embedder) or preparation.embedded
    if not name or not has_columns(columns, [name]):
        return preparation.names, embedder  # so that the error names the missing texts
    origin = Origin.of(find_field(columns.rows, name))
    if origin and not embedder.is_like(origin.embedder):
        raise InputError(
            f"column '{name}' was embedded with {origin.embedder.title}, and the model's rows "
            f"with {embedder.title}; give the texts instead"
        )
    progress.say(f"The table has no texts, so their vectors are taken from '{name}'")
    return [name], None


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
    model = model._prepared_by(for_this_run(preparation_of(model), on_invalid))
    model._assign(**{name: "" for name in model._output_params() if name != "nearestCol"})
    return model._assign(
        featuresCol=FEATURES, predictionCol=prediction_col, handleInvalid=handling(on_invalid)
    )
