"""Saves a fit's state in two slots by turns, so a crash while writing one leaves the other."""

import hashlib
import json
import logging
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from sparklsh.assign.auto import PLANNERS
from sparklsh.errors import InputError, without_passwords
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.mixture.loop import MixtureState
from sparklsh.fit.stages import Checkpoints
from sparklsh.fit.state import State
from sparklsh.model.families import Components, LowRank
from sparklsh.model.rows.data import Census, Data
from sparklsh.model.settings import Settings
from sparklsh.saved import archive, schema
from sparklsh.saved.folders import UnreachableError
from sparklsh.saved.migrations.earlier_hashes import EarlierData
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.storage import read_bytes, write_bytes

log = logging.getLogger("sparklsh")

_WORK_PER_SAVE = 4  # a fit works this many times as long as its last save took, before the next


def _identity(census: Census, settings: Settings, initial: Initial) -> dict[str, Any]:
    """Describe the data, the start and the settings. A checkpoint serves only an equal fit."""
    means = initial.means if isinstance(initial, Components) else initial
    start = None if means is None else hashlib.sha256(means.tobytes()).hexdigest()
    data = [census.rows, census.dimension, census.checksum]
    identity = schema.IDENTITY.of(settings) | {"data": data, "start": start}
    if settings.family is LowRank:  # only then, since earlier formats' slots are named without it
        identity["rank"] = settings.rank
    return identity


def _progress(state: State) -> tuple[bool, int, int]:
    """Sorts later states after earlier ones. A mixture's own passes follow those of its start."""
    return isinstance(state, MixtureState), len(state.history.passes), len(state.history.current)


def _slots(identity: dict[str, Any]) -> list[str]:
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
    return [f"sparklsh-{digest}-{number}" for number in range(2)]


class CheckpointFolder(Checkpoints):
    """Slots are named for the fit's identity, so fits of other data or settings can share it."""

    def __init__(
        self, spark: SparkSession, path: str, data: Data, settings: Settings, initial: Initial
    ) -> None:
        self.spark = spark
        self.path = path.rstrip("/")
        self.data = data
        self.settings = replace(settings, has_start=initial is not None)
        self.identity = _identity(data.census, settings, initial)
        self._slots = _slots(self.identity)
        self._next_slot = 0
        self._not_before = 0.0  # the earliest time for the next save
        with suppress(
            UnreachableError, OSError
        ):  # only a Connect server's Java may reach the store
            file_system(spark).require_shared(self.path)

    def load(self) -> State | None:
        listed = self._listed()
        if listed == []:
            return None
        if state := self._newest(self.identity, self._slots, listed):
            return state
        # Formats 1 to 3 had another checksum of the data, and format 1 had fixed names.
        earlier = EarlierData(self.data, self.settings)
        identity = self.identity | {"data": [*self.identity["data"][:2], earlier.census.checksum]}
        first_formats = ["sparklsh-0", "sparklsh-1"]
        if state := self._newest(identity, _slots(identity) + first_formats, listed):
            state.space = state.space or earlier.first_format_space()
            state.assigner.planner = PLANNERS[self.settings.sampler]()
            return state
        log.info(
            "no checkpoint in %s is of this data and these settings", without_passwords(self.path)
        )
        return None

    def _listed(self) -> list[str] | None:
        """List the folder's slots. Returns None if only a read can tell, as on some servers."""
        try:
            names = file_system(self.spark).children(self.path)
        except (InputError, OSError):
            return None
        return [name for name in names if name.startswith("sparklsh-")]

    def _newest(
        self, identity: dict[str, Any], slots: list[str], listed: list[str] | None
    ) -> State | None:
        found = []
        for place, slot in enumerate(slots):
            saved = self._read(slot) if listed is None or slot in listed else None
            if saved and saved["identity"].items() <= identity.items():
                found.append((_progress(saved["state"]), place, saved["state"]))
        if not found:
            return None
        _, place, state = max(found, key=lambda entry: entry[0])
        self._next_slot = 1 if place == 0 else 0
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
                "the checkpoint %s is damaged (%s); passing over it",
                without_passwords(path),
                type(error).__name__,
            )
            return None

    def save(self, state: State) -> None:
        began = time.monotonic()
        if began >= self._not_before:
            data = archive.dumps({"identity": self.identity, "state": state})
            write_bytes(self.spark, f"{self.path}/{self._slots[self._next_slot]}", data)
            self._next_slot = 1 - self._next_slot
            self._not_before = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)
