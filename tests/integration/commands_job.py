"""Runs named steps in one session: a command's arguments, or a line of Python.

It prints each one's name before its output, and its exit status after.
"""

import json
import sys
import traceback

from pyspark.sql import SparkSession

import sparklsh
from sparklsh.cli.main import main


def status_of(step):
    if isinstance(step, list):
        return main(step)
    try:
        exec(step, {"spark": SparkSession.builder.getOrCreate(), "sparklsh": sparklsh})
    except Exception as error:
        traceback.print_exception(error, limit=0)
        return 2 if isinstance(error, ValueError) else 1
    return 0


for name, step in json.loads(sys.argv[1]).items():
    print(f"\nBEGIN {name}", flush=True)
    print(f"\nEND {status_of(step)}", flush=True)
