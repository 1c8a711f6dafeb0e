"""The bytes that cross the driver's network link, on hosts that are made of namespaces."""

import json
import re
import sys
from pathlib import Path

from benchmarks.harness import Bench, table
from tests.integration import hosts
from tests.integration.cluster import HOSTS, standalone, zipped_package
from tests.integration.processes import SPARK_HOME, clean_env

_KS = (4096, 16_384)
_ROWS_A_CENTRE = 32  # in one step, as in a default fit of a large table
_BATCHES = 2
# One executor fetches one copy of each broadcast. With many tasks, executors merge the sums.
_EXECUTORS_AND_TASKS = ((1, 1), (2, 16))


def link(bench: Bench) -> None:
    """A step is the mean of the second pass's mini-batches. The interface itself counts."""
    fits = [
        (k, str(bench.stored("passages", bench.passages[: _BATCHES * _ROWS_A_CENTRE * k])))
        for k in _KS
    ]
    folder = bench.scratch / "link"
    folder.mkdir()
    env = clean_env(SPARK_HOME=SPARK_HOME, PYSPARK_PYTHON=sys.executable)
    program, log = Path(__file__).with_name("link_job.py"), folder / "job.log"
    lines = []
    with (
        hosts.network(folder, HOSTS) as network,
        standalone(network, folder, zipped_package(folder), env) as cluster,
    ):
        for executors, tasks in _EXECUTORS_AND_TASKS:
            settings = {"spark.cores.max": executors, "spark.default.parallelism": tasks}
            with cluster.submitted(
                log, program, _BATCHES, json.dumps(fits), settings=settings
            ) as job:
                if job.wait():
                    raise SystemExit(log.read_text()[-4000:])
            for facts in re.findall(r"(?m)^facts (.*)", log.read_text()):
                lines.append((executors, tasks, *json.loads(facts)))
    in_megabytes = "MB sent in a step, received, MB sent in the whole fit, received"
    table(f"executors, tasks, k, {in_megabytes}", lines)
