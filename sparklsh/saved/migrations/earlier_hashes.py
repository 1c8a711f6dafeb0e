"""Hashes the rows as formats 1 to 3 did, to recognise and resume their checkpoints."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from sparklsh.model.rows.blocks import Block, unit_rows
from sparklsh.model.rows.data import Checksum, Data, ReadPlan, Task
from sparklsh.model.rows.folds import WHOLE
from sparklsh.model.rows.sample import draw_sample, sample_size
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.model.settings import Settings
from sparklsh.model.space import Space
from sparklsh.saved.migrations import format3
from sparklsh.search.hashing.sketch import DistinctSketch

_CENSUS_BYTES = 1 << 20  # a task's sketch and checksum take less than this


class EarlierData:
    """Gives tasks the same rows under their earlier hashes. Making one takes a pass over them."""

    def __init__(self, data: Data, settings: Settings) -> None:
        self._data, self._settings = data, settings
        found = self.aggregate(_count, ReadPlan(_CENSUS_BYTES))
        distinct = min(data.census.rows, found["sketch"].estimate())
        self.census = replace(data.census, checksum=found["checksum"].value, distinct=distinct)

    def aggregate(self, task: Task, reading: ReadPlan) -> Aggregates:
        rehashed = partial(_rehashed, self._settings.cosine, task)
        return self._data.aggregate(rehashed, replace(reading, part=WHOLE))

    def first_format_space(self) -> Space:
        """Choose the working space again from the same sample, since format 1 did not save it."""
        settings, census = self._settings, self.census
        if settings.k is None:
            size = sample_size(49_152, 1, census.dimension)
        else:
            k = 1 if settings.has_start else settings.k
            size = sample_size(max(32_768, 10 * k, min(30 * k, 65_536)), k, census.dimension)
        rows = draw_sample(cast(Data, self), size, settings.seed).rows
        return Space.choose(rows, census.rows, census.largest, settings, wild=np.inf)


def _rehashed(cosine: bool, task: Task, blocks: Iterable[Block]) -> Iterable[Aggregates]:
    def rehash(block: Block) -> Block:
        rows = unit_rows(block.rows).astype(np.float32) if cosine else block.rows
        return replace(block, ids=format3.row_ids(rows))

    return task(map(rehash, blocks))


def _count(blocks: Iterable[Block]) -> Iterator[Aggregates]:
    sketch = DistinctSketch()
    for block in blocks:
        sketch.add(block.ids)
        yield {"checksum": Checksum.of(block)}
    yield {"sketch": sketch}
