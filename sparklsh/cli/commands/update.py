"""`sparklsh update` adds new rows to a saved model, keeping its cluster numbers."""

from pyspark.sql import SparkSession

from sparklsh.cli.commands import fit
from sparklsh.cli.options import Flags, as_fit


def run(spark: SparkSession, options: Flags) -> None:
    fit.run(spark, as_fit(options, warm_start=options.model, update=True))
