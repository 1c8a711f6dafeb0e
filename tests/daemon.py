"""Spark's daemon for Python workers, which first imports what each of them would need."""

import gc
import runpy
import sys
from importlib import import_module

if __name__ == "__main__":
    # Spark's archives hold no bytecode, and Spark 3.5 lists them again before every task.
    archives = [entry for entry in sys.path if entry.endswith((".zip", ".jar"))]
    for entry in archives:
        sys.path.remove(entry)
        sys.path_importer_cache.pop(entry, None)
    for name in ("pandas", "pyarrow", "scipy.sparse", "pyspark.ml.linalg", "pyspark.worker"):
        import_module(name)
    gc.freeze()  # a worker collects garbage after every task
    runpy.run_module("pyspark.daemon", run_name="__main__")
