"""Checkpoints of a fit, in two slots so that a crash while writing one leaves the other."""

import hashlib
import time
import zipfile
from dataclasses import asdict
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from sparklsh.components import Components
from sparklsh.engine.filesystem import FileSystem
from sparklsh.engine.session import is_connect
from sparklsh.engine.storage import read_bytes, write_bytes
from sparklsh.errors import InputError
from sparklsh.fitting import archive
from sparklsh.fitting.data import Census
from sparklsh.fitting.loop import State
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.start import Initial

_WORK_PER_SAVE = 4  # so that saving takes at most a fifth of the time


def fingerprint(census: Census, settings: Settings, initial: Initial) -> dict[str, Any]:
    means = initial.means if isinstance(initial, Components) else initial
    start = None if means is None else hashlib.sha256(means.tobytes()).hexdigest()
    return {"data": [census.rows, census.dimension, census.checksum], "start": start} | asdict(
        settings
    )


class CheckpointFolder:
    def __init__(self, spark: SparkSession, path: str, identity: dict[str, Any]) -> None:
        self.spark, self.path, self.identity = spark, path, identity
        self._next_slot, self._not_before = 0, 0.0

    def _slot(self, number: int) -> str:
        return f"{self.path.rstrip('/')}/sparklsh-{number}"

    def load(self) -> State | None:
        found = []
        for slot in range(2):
            # Where it can be asked, since a failed read puts a stack trace in Spark's log.
            if not is_connect(self.spark) and not FileSystem(self.spark).exists(self._slot(slot)):
                continue
            try:
                saved = archive.loads(
                    read_bytes(self.spark, self._slot(slot)), f"the checkpoint in {self.path}"
                )
            except (AnalysisException, EOFError, zipfile.BadZipFile):
                continue  # never written, or cut short
            changed = [
                name
                for name, value in saved["identity"].items()
                if self.identity.get(name) != value
            ]
            if changed:
                cause = "data" if "data" in changed else f"parameters ({', '.join(changed)})"
                raise InputError(
                    f"the checkpoint in {self.path} is from other {cause}; delete it or use "
                    "another folder"
                )
            found.append((len(saved["state"].history), slot, saved["state"]))
        if not found:
            return None
        _, slot, state = max(found)
        self._next_slot = 1 - slot
        return state

    def save(self, state: State) -> None:
        began = time.monotonic()
        if began >= self._not_before:
            write_bytes(
                self.spark,
                self._slot(self._next_slot),
                archive.dumps({"identity": self.identity, "state": state}),
            )
            self._next_slot = 1 - self._next_slot
            self._not_before = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)
