"""Which columns of a DataFrame a model reads, and those as the rows that it clusters."""

from pyspark.sql import DataFrame

from sparklsh.ml.params import ClusteringParams
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.spark.jobs.embedding import embedding_column
from sparklsh.spark.preparing import numbers_of, with_steps

_NAMED = 8  # columns in the name of the prepared one, which messages about invalid rows show


def prepared(
    params: ClusteringParams, preparation: Preparation | None, frame: DataFrame
) -> tuple[DataFrame, str]:
    """Return the frame, with any new column at its end, and the name of the prepared features."""
    if preparation is None:
        return frame, params.getFeaturesCol()
    is_set = params.isSet("featuresCol")
    vectors = preparation.vector_column(frame.columns, params.getFeaturesCol(), is_set)
    if vectors and not preparation.steps:
        return frame, vectors
    output = f"prepared({vectors or ', '.join(preparation.names[:_NAMED])})"
    if vectors is None and preparation.embedder:
        embeddings = embedding_column(frame, preparation.names, preparation.embedder)
        frame = frame.withColumn(output, embeddings)
    elif vectors is None:
        frame = frame.withColumn(output, numbers_of(frame, preparation.columns))
    skip = params.getHandleInvalid() == "skip"
    return with_steps(frame, vectors or output, preparation, output, skip), output
