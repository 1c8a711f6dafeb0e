"""`sparklsh predict`"""

import argparse

from pyspark.sql import SparkSession
from pyspark.sql import functions as sf

from sparklsh.cli.applying import model_and_rows
from sparklsh.cli.features import FEATURES
from sparklsh.cli.options import MODEL_FLAGS
from sparklsh.cli.output import Output
from sparklsh.cli.reading.listing import literal
from sparklsh.errors import InputError, without_passwords
from sparklsh.spark.features import quoted
from sparklsh.spark.filesystem import file_system


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files = file_system(spark)
    output = Output(files, options.output, ("assignments",), options.overwrite, [options.input])
    with model_and_rows(spark, options) as (model, frame):
        if options.exact:
            model._assign(sampler="exact")
        for flag in ("nearest_col", "num_nearest"):
            if (value := getattr(options, flag)) is not None:
                if not model.hasParam(MODEL_FLAGS[flag]):
                    raise InputError(f"--{flag.replace('_', '-')} needs a k-means model")
                model._assign(**{MODEL_FLAGS[flag]: value})
        assigned = model.transform(frame).drop(FEATURES)
        with output.staged() as folder:
            assigned.write.parquet(f"{folder}/assignments")
            written = spark.read.parquet(literal(f"{folder}/assignments"))
            counts = sf.count("*"), sf.count(quoted(options.prediction_col))
            rows, labelled = written.select(*counts).collect()[0]
    print(
        without_passwords(
            f"Assigned {labelled:,} of {rows:,} rows; they are in {output / 'assignments'}"
        )
    )
