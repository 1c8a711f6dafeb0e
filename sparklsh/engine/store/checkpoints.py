"""Checkpoints of a fit, in two slots so that a crash while writing one leaves the other."""

import hashlib
import json
import logging
import time
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from sparklsh.components import Components, LowRank
from sparklsh.engine.session import is_connect
from sparklsh.engine.store.filesystem import file_system
from sparklsh.engine.store.storage import read_bytes, write_bytes
from sparklsh.errors import InputError
from sparklsh.fitting.start.choose import Initial
from sparklsh.fitting.state import State
from sparklsh.formats import archive, schema
from sparklsh.problem.settings import Settings
from sparklsh.rows.data import Census

log = logging.getLogger("sparklsh")

_WORK_PER_SAVE = 4  # so that saving takes at most a fifth of the time


def fingerprint(census: Census, settings: Settings, initial: Initial) -> dict[str, Any]:
    means = initial.means if isinstance(initial, Components) else initial
    start = None if means is None else hashlib.sha256(means.tobytes()).hexdigest()
    data = [census.rows, census.dimension, census.checksum]
    # Only where it matters, since earlier formats' checkpoints are named without it.
    rank = {"rank": settings.rank} if settings.family is LowRank else {}
    return {"data": data, "start": start} | schema.IDENTITY.of(settings) | rank


class CheckpointFolder:
    """Slots are named for the fit's identity, so fits of other data or settings can share it."""

    def __init__(self, spark: SparkSession, path: str, identity: dict[str, Any]) -> None:
        self.spark, self.path, self.identity = spark, path.rstrip("/"), identity
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        self._slots = [f"sparklsh-{digest}-{number}" for number in range(2)]
        self._next_slot, self._not_before = 0, 0.0

    def load(self) -> State | None:
        slots, found = [*self._slots, "sparklsh-0", "sparklsh-1"], []  # the last two are format 1's
        # A failed read puts a stack trace in Spark's log, but on Connect it is the surest test.
        listed = [] if is_connect(self.spark) else file_system(self.spark).children(self.path)
        for place, slot in enumerate(slots):
            saved = self._read(slot) if slot in listed or is_connect(self.spark) else None
            if saved and saved["identity"].items() <= self.identity.items():
                found.append((saved["state"].schedule.steps, place, saved["state"]))
        if not found:
            if any(name.startswith("sparklsh-") for name in listed):
                log.info("no checkpoint in %s is of this data and these settings", self.path)
            return None
        _, place, state = max(found, key=lambda entry: entry[0])
        self._next_slot = int(place == 0)
        return state

    def _read(self, slot: str) -> dict[str, Any] | None:
        path = f"{self.path}/{slot}"
        try:
            return archive.loads(read_bytes(self.spark, path), f"the checkpoint in {self.path}")
        except InputError:
            raise
        except AnalysisException:
            return None  # never written
        except Exception as error:  # Spark, Parquet and zip each have their own for a cut file
            log.warning(
                "the checkpoint %s is damaged (%s); passing over it", path, type(error).__name__
            )
            return None

    def save(self, state: State) -> None:
        began = time.monotonic()
        if began >= self._not_before:
            data = archive.dumps({"identity": self.identity, "state": state})
            write_bytes(self.spark, f"{self.path}/{self._slots[self._next_slot]}", data)
            self._next_slot = 1 - self._next_slot
            self._not_before = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)
