"""`sparklsh predict`"""

import argparse
from contextlib import ExitStack

from pyspark.sql import SparkSession

from sparklsh.cli.bundle import PROJECTED, Bundle, applied, projected
from sparklsh.cli.inputs import naming, open_input, with_features
from sparklsh.engine.features import require_absent, wrong_width
from sparklsh.engine.spark_data import Source
from sparklsh.engine.store.filesystem import file_system
from sparklsh.engine.tasks.moments import Rows
from sparklsh.errors import InputError
from sparklsh.files.listing import literal
from sparklsh.files.output import Output
from sparklsh.files.preprocessing import FEATURES, imputed, standardized


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    output = Output(
        file_system(spark), options.output, ("assignments",), options.overwrite, [options.input]
    )
    bundle = Bundle.load(spark, options.model)
    steps = bundle.preprocessing
    on_invalid = options.on_invalid or ("impute" if steps.medians else "error")
    if on_invalid == "impute" and not steps.medians:
        raise InputError("this model holds no medians; fit it with --on-invalid impute")
    columns = open_input(spark, options, steps)
    require_absent(columns.sheet, ["prediction"])
    if options.id:
        columns.carry(options.id)
    with ExitStack() as cleanup, naming(steps.features):
        embedder = steps.embedder_at(options.embedding_model)
        frame = with_features(spark, columns, steps.features, embedder, on_invalid, cleanup)[0]
        if on_invalid == "impute":
            frame = imputed(frame, steps)
        elif on_invalid == "error" and columns.holds_vectors(steps.features):
            width = Rows.of(Source(frame, FEATURES)).width
            if width != steps.width:
                raise wrong_width(FEATURES, width, steps.width)
        frame, column = projected(standardized(frame, steps), bundle.projection, on_invalid)
        model = bundle.model._assign(sampler="exact") if options.exact else bundle.model
        assigned = applied(model, column, on_invalid).transform(frame).drop(FEATURES, PROJECTED)
        with output.staged() as folder:
            assigned.write.parquet(f"{folder}/assignments")
            written = spark.read.parquet(literal(f"{folder}/assignments"))
            rows, labelled = written.selectExpr("count(*)", "count(prediction)").collect()[0]
    print(f"Assigned {labelled:,} of {rows:,} rows; they are in {output / 'assignments'}")
