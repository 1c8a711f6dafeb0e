"""`sparklsh dedup`, on a cluster that is made to grow between the search and the writing."""

import sys
import time

from pyspark import SparkContext

from sparklsh import LSHDeduplicator
from sparklsh.cli.main import main

marked = LSHDeduplicator._marked


def after_growing(self, found):
    context = SparkContext.getOrCreate()
    before, deadline = context.defaultParallelism, time.monotonic() + 300
    context._jsc.sc().requestExecutors(1)
    while context.defaultParallelism == before:
        assert time.monotonic() < deadline, "the cluster did not grow"
        time.sleep(0.2)
    print(f"grew from {before} to {context.defaultParallelism} cores")
    return marked(self, found)


if __name__ == "__main__":
    LSHDeduplicator._marked = after_growing
    sys.exit(main(["dedup", *sys.argv[1:]]))
