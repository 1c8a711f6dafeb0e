"""Notices if a shard no longer holds the rows that it was built from.

Spark builds a shard again from the reference if it is lost, or if the session writes to that table.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.pairs.routed import read_record
from sparklsh.search.hashing.content import mix

CHANGED = (
    "the index's shards had to be built again, but their table has changed since the fit; fit "
    "again. A model that is saved and loaded no longer needs that table"
)
_MODULUS = 1 << 64  # NumPy's sums wrap here, so a checksum does not depend on how records are cut


class Checksums:
    """Sums the hashes of each shard's ids and vectors, so that their order does not matter."""

    def __init__(self) -> None:
        self._sums: Counter[int] = Counter()

    def adding(self, records: Iterable[Any]) -> Iterator[Any]:
        """Pass on the records, and add those of the reference to the sums."""
        for record in records:
            shard, is_reference, block, _ = read_record(record)
            added = _sum_of_hashes(block) if is_reference else 0
            self._sums[shard] = (self._sums[shard] + added) % _MODULUS
            yield record

    def as_table(self) -> SumsByKey:
        sums = np.array(list(self._sums.values()), np.uint64)
        return SumsByKey(np.array(list(self._sums), np.int64), np.ones((len(sums), 1)), sums)

    def require(self, expected: dict[int, int]) -> None:
        if any(found != expected.get(shard, 0) for shard, found in self._sums.items()):
            raise InputError(CHANGED)


def verified(expected: dict[int, int], records: Iterable[Any]) -> Iterator[Any]:
    """Pass on the records of whole shards, and fail at their end if a checksum differs."""
    checksums = Checksums()
    yield from checksums.adding(records)
    checksums.require(expected)


def _sum_of_hashes(block: Block) -> int:
    assert block.keys is not None
    return int(mix(block.ids ^ pd.util.hash_array(block.keys, categorize=False)).sum())
