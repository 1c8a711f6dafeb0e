"""Caches a table on every executor, and releases it once the file that is named appears."""

import os
import sys
import time
from contextlib import ExitStack

from pyspark.sql import SparkSession

from sparklsh.spark.session import keep

table = SparkSession.builder.getOrCreate().range(0, 1000, 1, 8)
with ExitStack() as cleanup:
    keep(table, cleanup)
    print("cached", table.count(), flush=True)
    while not os.path.exists(sys.argv[1]):
        time.sleep(0.05)
