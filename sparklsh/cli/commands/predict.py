"""`sparklsh predict` assigns rows to the clusters of a saved model."""

from pyspark.sql import SparkSession
from pyspark.sql import functions as sf

from sparklsh.cli.features import FEATURES
from sparklsh.cli.options import Flags
from sparklsh.cli.output import Output
from sparklsh.cli.saved_model import model_and_rows
from sparklsh.errors import InputError, without_passwords
from sparklsh.options import KMEANS
from sparklsh.spark.features import quoted
from sparklsh.spark.filesystem import file_system, literal


def run(spark: SparkSession, options: Flags) -> None:
    files = file_system(spark)
    output = Output(files, options.output, ("assignments",), options.overwrite, [options.input])
    with model_and_rows(spark, options, options.prediction_col) as (model, frame):
        if options.exact:
            model.setSampler("exact")
        for name, value in options.params(KMEANS).items():
            if not model.hasParam(name):
                raise InputError(f"{KMEANS[name].flag} needs a k-means model")
            model._assign(**{name: value})
        assigned = model.transform(frame).drop(FEATURES)
        with output.staged() as folder:
            assigned.write.parquet(f"{folder}/assignments")
            written = spark.read.parquet(literal(f"{folder}/assignments"))
            counts = sf.count("*"), sf.count(quoted(options.prediction_col))
            rows, labelled = written.select(*counts).collect()[0]
    place = without_passwords(output / "assignments")
    print(f"Assigned {labelled:,} of {rows:,} rows; they are in {place}")
