"""The one pass over the user's rows: check them, count them, and pack them into blocks."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.arrays import Array
from sparklsh.engine.features import FAULTS, Batch, count_rows, describe_faults, invalid_rows
from sparklsh.errors import InputError
from sparklsh.fitting.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.fitting.data import Census, checksum
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.tallies import Tallies, Tally, merge_tallies
from sparklsh.hashing.sketch import DistinctSketch

_CENSUS_MARK = bytes(8)  # a block starts with its count of rows, which is never zero


def _is_census(record: Any) -> bool:
    return bytes(record[: len(_CENSUS_MARK)]) == _CENSUS_MARK


def read_blocks(records: Iterable[Any], frame: Frame | None = None) -> Iterator[Block]:
    for record in records:
        if not _is_census(record):
            block = Block.from_bytes(record)
            yield block if frame is None else frame.enter_block(block)


def read_census(records: Iterable[Any]) -> Tallies:
    return merge_tallies(
        pickle.loads(record[len(_CENSUS_MARK) :]) for record in records if _is_census(record)
    )


@dataclass(frozen=True)
class Packer:
    """Yields a partition's blocks, and after them its share of the census."""

    cosine: bool
    widest: int  # wider rows are only counted: the fit will be refused
    only_width: int | None = None

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
        faults, widths = np.zeros(len(FAULTS)), dict[int, int]()
        sketch, totals, largest, fingerprint = DistinctSketch(), np.zeros(2), 0.0, 0
        for block in map(
            join_blocks, batched(self._blocks(batches, faults, widths), BLOCK_BYTES / 2)
        ):
            sketch.add(block.ids)
            totals += len(block), block.weights.sum()
            largest = max(largest, float(block.rows.max()), -float(block.rows.min()))
            fingerprint += checksum(block)
            yield block.to_bytes()
        tallies = Survey.validity(faults, widths) | {
            # The checksum travels in halves, whose sums stay exact in float64.
            "totals": Tally.total(*totals, *divmod(fingerprint % 2**48, 2**24), 1),
            "largest": Tally(np.array([-largest]), np.zeros((1, 1)), limit=1),
            "sketch": sketch,
        }
        yield _CENSUS_MARK + pickle.dumps(tallies)

    def _blocks(
        self, batches: Iterable[pa.RecordBatch], faults: Array, widths: dict[int, int]
    ) -> Iterator[Block]:
        """The valid rows, which it counts by width in `widths`; the others go in `faults`."""
        for arrow_batch in batches:
            batch = Batch.decode(arrow_batch.columns)
            for width, picks in batch.valid_by_width(faults, self.cosine):
                widths[width] = widths.get(width, 0) + len(picks)
                if width <= self.widest and width == (self.only_width or next(iter(widths))):
                    for positions, rows in batch.dense(picks, width, BLOCK_BYTES // 4):
                        yield Block.of(rows, batch.weights[positions], self.cosine)


@dataclass(frozen=True)
class Survey:
    """The merged tallies of a packing pass."""

    tallies: Tallies

    @staticmethod
    def validity(faults: Array, widths: dict[int, int]) -> Tallies:
        counts = np.array(list(widths.values()), np.float64)[:, None]
        return {
            "faults": Tally.total(*faults),
            "widths": Tally(np.array(list(widths), np.int64), counts),
        }

    @property
    def partitions(self) -> int:
        return int(self.tallies["totals"].sums[0, -1])

    @property
    def ragged(self) -> bool:
        return len(self.tallies["widths"].keys) > 1

    def common_width(self, column: str, weight_name: str | None, skip: bool) -> tuple[int, int]:
        """The width of most valid rows, and their count. Raises if there can be no fit."""
        if not self.tallies:
            raise InputError("there are no rows to cluster")
        widths, counts = self.tallies["widths"].keys, self.tallies["widths"].sums[:, 0]
        problems = describe_faults(self.tallies["faults"].sums[0], weight_name)
        if self.ragged:
            odd = np.argsort(-counts, kind="stable")
            problems.append(
                f"{count_rows(counts.sum() - counts.max())} of another length than "
                f"{widths[odd[0]]}, such as {widths[odd[1]]}"
            )
        if problems and not skip:
            raise invalid_rows(column, problems)
        if not len(widths):
            reason = f": all rows were skipped ({'; '.join(problems)})" if problems else ""
            reason += " (rows of weight 0 do not count)" if weight_name else ""
            raise InputError(f"there are no rows to cluster in column '{column}'{reason}")
        return int(widths[counts.argmax()]), int(counts.max())

    def census(self, width: int) -> Census:
        rows, weight, high, low, _ = self.tallies["totals"].sums[0].tolist()
        seen = self.tallies["faults"].sums.sum() + self.tallies["widths"].sums.sum()
        return Census(
            rows=int(rows),
            weight=weight,
            dimension=width,
            distinct=min(int(rows), self.tallies["sketch"].estimate()),
            largest=-float(self.tallies["largest"].keys[0]),
            checksum=(int(high) * 2**24 + int(low)) % 2**48,
            skipped=int(seen - rows),
        )
