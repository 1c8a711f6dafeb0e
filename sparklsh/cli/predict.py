"""`sparklsh predict`"""

import argparse

from pyspark.sql import SparkSession

from sparklsh.cli.bundle import PROJECTED, Bundle, labelled, projected
from sparklsh.cli.inputs import holds_vectors, naming, open_input
from sparklsh.engine.features import require_absent, wrong_width
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.engine.moments import Rows
from sparklsh.engine.spark_data import Source
from sparklsh.errors import InputError
from sparklsh.files.output import Output
from sparklsh.files.preprocessing import FEATURES, check_cells


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    output = Output(
        file_system(spark), options.output, ("assignments",), options.overwrite, [options.input]
    )
    bundle, skip = Bundle.load(spark, options.model), options.on_invalid == "skip"
    steps = bundle.preprocessing
    columns = open_input(spark, options, steps.width)
    require_absent(columns.table.frame, ["prediction"])
    frame = columns.with_features(steps.features, FEATURES)
    try:
        if not holds_vectors(columns, steps.features):
            check_cells(frame, columns, steps.features, skip)
        elif not skip and (width := Rows.of(Source(frame, FEATURES)).width) != steps.width:
            raise wrong_width(FEATURES, width, steps.width)
        frame, column = projected(steps.standardized(frame), bundle.projection, options.on_invalid)
        model = bundle.model._assign(sampler="exact") if options.exact else bundle.model
        with output.staged() as folder:
            labelled(frame, model, column, options.on_invalid).drop(
                FEATURES, PROJECTED
            ).write.parquet(f"{folder}/assignments")
            written = spark.read.parquet(f"{folder}/assignments")
            rows, assigned = written.selectExpr("count(*)", "count(prediction)").collect()[0]
    except InputError as error:
        raise naming(error, steps.features) from None
    print(f"Assigned {assigned:,} of {rows:,} rows; they are in {output / 'assignments'}")
