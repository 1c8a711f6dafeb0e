"""`sparklsh subset` chooses rows that are spread evenly over a saved model's clusters."""

from pyspark.sql import SparkSession

from sparklsh.cli.features import FEATURES
from sparklsh.cli.options import Flags
from sparklsh.cli.output import Output
from sparklsh.cli.saved_model import model_and_rows
from sparklsh.errors import without_passwords
from sparklsh.spark.filesystem import file_system


def run(spark: SparkSession, options: Flags) -> None:
    files = file_system(spark)
    output = Output(files, options.output, ("rows",), options.overwrite, [options.input])
    with model_and_rows(spark, options) as (model, frame):
        if options.seed is not None:
            model.setSeed(options.seed)
        chosen = model.subset(frame, options.rows)
        with output.staged() as folder:
            chosen.drop(FEATURES).write.parquet(f"{folder}/rows")
        chosen.unpersist()
    print(without_passwords(f"Chose {options.rows:,} rows; they are in {output / 'rows'}"))
