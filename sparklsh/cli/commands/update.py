"""`sparklsh update`"""

import argparse

from pyspark.sql import SparkSession

from sparklsh.cli.commands import fit
from sparklsh.cli.options import as_fit


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    fit.run(spark, as_fit(options, warm_start=options.model, update=True))
