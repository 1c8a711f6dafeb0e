"""What the tests of reading share."""

import numpy as np

from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.roles import find_features
from sparklsh.cli.reading.table import read_first_rows, read_table
from sparklsh.cli.reading.text.dialect import TextOptions
from sparklsh.cli.reading.text.encodings import HEAD_BYTES

VECTORS = np.array(
    [[0.5, -1.25e-5, 3, 4.5] * 6, [-7, 0.125, 1e3, 0.25] * 6, [1.5, 2.5, 3.5, 0] * 6]
)


def in_large_folder(path):
    """Put a long file without rows beside a CSV file, so that Spark reads it and not the driver."""
    (path.parent / "blank.csv").write_text("\n" * HEAD_BYTES)
    return path.parent


def first_rows(path, **options):
    """Read a CSV file or a workbook as is done before Java starts."""
    return read_first_rows(str(path), None, TextOptions(**options))


def columns_of(spark, path, **options):
    return Columns(read_table(spark, str(path), None, TextOptions(**options)), None)


def features_of(spark, path, **options):
    """Return the names of the features, and the rows with those features in `vector`."""
    columns = columns_of(spark, path, **options)
    names = find_features(columns, None, [])
    return names, columns.with_features(spark, names, "vector").collect()


def frame_of(spark, path, format_name=None, **options):
    return read_table(spark, str(path), format_name, TextOptions(**options)).rows.frame(spark)


def column_in(spark, path, name, format_name=None, **options):
    return [row[name] for row in frame_of(spark, path, format_name, **options).collect()]
