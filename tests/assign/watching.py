"""Fit rows in memory, while a test sees or changes each E step as the executors would get it."""

from sparklsh.assign.task import Pass
from sparklsh.fit.stages import fit
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.settings import Settings
from tests.helpers import with_counts


def fit_watched(rows, run, family="centres", initial=None, **options):
    """Fit with `run(task, blocks)` in place of each `task(blocks)`."""

    class Watched(MemoryData):
        def aggregate(self, task, reading):
            if not isinstance(task, Pass):
                return super().aggregate(task, reading)
            return super().aggregate(lambda blocks: run(task, list(blocks)), reading)

    return with_counts(*fit(Watched(Block.of(rows)), Settings(family, **options), initial), rows)
