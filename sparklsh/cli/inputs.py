"""Opening a command's input, and speaking of it in the user's own column names."""

import argparse

from pyspark.sql import SparkSession

from sparklsh.cli.bundle import PROJECTED
from sparklsh.engine.features import find_field, is_vector
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.dialect import TextOptions
from sparklsh.files.preprocessing import FEATURES
from sparklsh.files.table import read_table


def open_input(
    spark: SparkSession, options: argparse.Namespace, width: int | None = None
) -> Columns:
    text = TextOptions(options.encoding, options.delimiter, options.decimal, options.header)
    return Columns(read_table(spark, options.input, options.format, text, width), options.decimal)


def holds_vectors(columns: Columns, features: list[str]) -> bool:
    return is_vector(find_field(columns.table.frame, features[0]))


def naming(error: InputError, features: list[str]) -> InputError:
    """The same error, about the user's columns instead of ours."""
    return InputError(
        str(error)
        .replace(FEATURES, ", ".join(features[:8]))
        .replace(PROJECTED, ", ".join(features[:8]))
    )
