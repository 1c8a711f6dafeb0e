"""Moving rows so that each partition holds whole buckets, and neighbouring ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparklsh.arrays import Array, order_by, runs
from sparklsh.engine.reduce import partition_labels
from sparklsh.fitting.blocks import BLOCK_BYTES, Block, join_blocks
from sparklsh.fitting.data import sorted_blocks
from sparklsh.fitting.frame import Frame
from sparklsh.hashing.families import PointHash

_OVERSIZED = 0.25  # of a partition
_MAX_CHUNK_BYTES = 32 << 20


def read_blocks(batches: Iterable[pd.DataFrame], frame: Frame | None = None) -> Iterator[Block]:
    for batch in batches:
        for data in batch["block"]:
            block = Block.from_bytes(data)
            yield block if frame is None else frame.enter_block(block)


@dataclass(frozen=True, eq=False)
class Scatter:
    """Hashes rows and addresses them. The buckets lie end to end on [0, 1), cut into partitions."""

    frame: Frame | None
    point_hash: PointHash
    shares: Array
    partitions: int

    def __call__(self, batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        # Enough rows at once that each partition's piece is worth a record of its own.
        enough = min(_MAX_CHUNK_BYTES, self.partitions * BLOCK_BYTES // 4)
        pending: list[Block] = []
        for block in read_blocks(batches, self.frame):
            pending.append(replace(block, keys=self.point_hash(block.rows)))
            if sum(part.rows.nbytes for part in pending) >= enough:
                yield self._address(join_blocks(pending))
                pending = []
        if pending:
            yield self._address(join_blocks(pending))

    def _address(self, block: Block) -> pd.DataFrame:
        assert block.keys is not None
        shares = self.shares[block.keys]
        # An oversized bucket is dealt out by position, which also spreads copies of one row.
        dealt = np.arange(len(block)) * 0.6180339887 % 1
        within = np.where(shares * self.partitions > _OVERSIZED, dealt, 0.5)
        places = np.cumsum(self.shares)[block.keys] - within * shares
        targets = (places * self.partitions).astype(np.intp).clip(max=self.partitions - 1)
        order, labels = order_by(targets), partition_labels(self.partitions)
        pieces = [
            (labels[target], block.take(order[run]).to_bytes())
            for target, run in runs(targets[order])
        ]
        return pd.DataFrame(pieces, columns=["target", "block"])


def gather(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    pieces = list(read_blocks(batches))
    if pieces:
        whole = join_blocks(pieces)
        del pieces
        for block in sorted_blocks(whole):
            yield pd.DataFrame({"block": [block.to_bytes()]})
