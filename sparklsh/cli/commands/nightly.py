"""`sparklsh nightly` fits, gates and publishes in separate steps, each safe to repeat.

ROOT/runs/DATE holds a date's fit, ROOT/published/DATE its model once it has passed the gate, and
ROOT/published/LATEST the newest such date.
"""

import json
import logging
import math
import re
from typing import Any

from pyspark.sql import SparkSession

from sparklsh.cli.commands import fit
from sparklsh.cli.options import Flags, as_fit
from sparklsh.cli.output import Output
from sparklsh.errors import InputError
from sparklsh.saved.folders import FileSystem
from sparklsh.saved.swap import recover
from sparklsh.spark.filesystem import file_system

log = logging.getLogger("sparklsh")

GATE_FAILED = 3  # an exit status that a scheduler can tell from an error
_PUBLISHED_ENTRIES = ("model", "report.html", "summary.json")


def run(spark: SparkSession, options: Flags) -> int:
    files = file_system(spark)
    root = options.root.rstrip("/")
    run_folder, published = f"{root}/runs/{options.date}", f"{root}/published"
    dates = [d for d in files.children(published) if re.fullmatch(r"\d{4}-\d\d-\d\d", d)]
    # Only earlier dates count, so a rerun starts from what the first run started from.
    earlier = _newest_finished(files, published, [d for d in dates if d < options.date])
    if options.step == "fit":
        start = f"{published}/{earlier}/model" if earlier else None
        fit.run(spark, as_fit(options, output=run_folder, overwrite=True, warm_start=start))
        return 0

    # Publishing checks the gate again, so that no order of steps can skip it.
    if not _is_finished(files, run_folder):
        raise InputError(f"there is no finished fit in {run_folder}")
    before = _summary(files, f"{published}/{earlier}") if earlier else None
    if failures := gate_failures(_summary(files, run_folder), before, options):
        log.error("the fit of %s fails the gate: %s", options.date, "; ".join(failures))
        return GATE_FAILED
    if options.step == "gate":
        print(f"The fit of {options.date} passes the gate")
        return 0

    output = Output(files, f"{published}/{options.date}", _PUBLISHED_ENTRIES, True, [])
    with output.staged() as folder:
        for entry in _PUBLISHED_ENTRIES:
            files.copy(f"{run_folder}/{entry}", f"{folder}/{entry}")
    latest = _newest_finished(files, published, [*dates, options.date])
    files.replace_text(f"{published}/LATEST", latest or options.date)
    print(f"The fit of {options.date} is published")
    return 0


def _summary(files: FileSystem, folder: str) -> dict[str, Any]:
    return json.loads(files.read_text(f"{folder}/summary.json"))


def _is_finished(files: FileSystem, folder: str) -> bool:
    recover(files, folder)
    return files.exists(f"{folder}/summary.json")


def _newest_finished(files: FileSystem, published: str, dates: list[str]) -> str | None:
    newest_first = sorted(dates, reverse=True)
    return next((d for d in newest_first if _is_finished(files, f"{published}/{d}")), None)


def gate_failures(now: Any, before: Any, limits: Flags) -> list[str]:
    """Compare a fit's summary with the last published one, and say which limits it breaks."""
    failures = []
    skipped = now["rows_skipped"] / (now["rows"] + now["rows_skipped"])
    if skipped > limits.max_skipped:
        failures.append(
            f"{skipped:.1%} of rows were skipped (--max-skipped {limits.max_skipped:g})"
        )
    if before is None:
        return failures
    if abs(now["k"] - before["k"]) > max(1, limits.max_k_change * before["k"]):
        failures.append(
            f"k went from {before['k']} to {now['k']} (--max-k-change {limits.max_k_change:g})"
        )
    if now["algorithm"] == before["algorithm"]:
        rise = math.expm1(min(50, _log_variance(now) - _log_variance(before)))
        if rise > limits.max_spread_rise:
            failures.append(
                f"the variance within clusters rose by {rise:.0%} (--max-spread-rise "
                f"{limits.max_spread_rise:g})"
            )
    return failures


def _log_variance(summary: dict[str, Any]) -> float:
    """Return the log of the variance within clusters, up to a constant, for either algorithm."""
    if summary["algorithm"] == "kmeans":
        return math.log(max(summary["training_cost"] / summary["total_weight"], 1e-300))
    return -2 * summary["log_likelihood"] / summary["total_weight"] / summary["dimension"]
