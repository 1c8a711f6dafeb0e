"""The one pass over the user's rows: check them, count them, and pack them into blocks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.arrays import Array, spans
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks, largest_value
from sparklsh.model.rows.data import Census, Checksum
from sparklsh.model.rows.folds import Part, by_fold
from sparklsh.model.rows.rounding import in_bytes
from sparklsh.model.rows.skew import WeightSketch
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.model.rows_read import CachedShares
from sparklsh.search.hashing.sketch import DistinctSketch
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.spark.features import FAULTS, Batch, count_rows, describe_faults, invalid_rows
from sparklsh.spark.records import Tagged
from sparklsh.spark.reduce import pieces

CENSUS_TAG = -1  # a block's tag is its fold
DRIVER_VALUES = 1 << 16  # a table of no more is fitted on the driver, where a pass costs no job
_RUN_BYTES = 16 << 20  # of rows that are sorted into folds together, so that records are full
_RECORD_BYTES = 200 << 10  # Java's heap packs these tightly, at any size of its regions


def read_blocks(records: Iterable[Any]) -> Iterator[Block]:
    return map(Block.from_bytes, records)


def as_records(tagged: Iterable[tuple[int, Block]]) -> Iterator[Tagged]:
    for tag, block in tagged:
        count = -(-(block.rows.nbytes + 24 * len(block)) // _RECORD_BYTES)
        for span in spans(len(block), -(-len(block) // max(1, count))):
            yield tag, block.take(span).to_bytes()


def joined_runs(blocks: Iterable[Block]) -> Iterator[Block]:
    """Long blocks, each either of bytes or of floats."""
    for run in batched(blocks, _RUN_BYTES):
        for is_rounded in {block.rows.dtype == np.int8 for block in run}:
            yield join_blocks(
                [block for block in run if (block.rows.dtype == np.int8) == is_rounded]
            )


def in_folds(blocks: Iterable[Block], seed: int) -> Iterator[Tagged]:
    for block in joined_runs(blocks):
        yield from as_records(by_fold(block, seed))


@dataclass(frozen=True)
class SmallTable:
    """All blocks, for as long as they are few enough for the driver."""

    blocks: list[Block] | None
    most_values: int

    @classmethod
    def merge(cls, parts: list["SmallTable"]) -> "SmallTable":
        most, blocks = parts[0].most_values, [b for part in parts for b in part.blocks or []]
        small = sum(block.rows.size for block in blocks) <= most
        return cls(blocks if small and all(p.blocks is not None for p in parts) else None, most)


@dataclass(frozen=True)
class Packer:
    """Yields a partition's blocks, and after them its share of the census."""

    cosine: bool
    seed: int
    widest: int  # wider rows are only counted: the fit will be refused
    driver_values: int
    cached_shares: Callable[[int], CachedShares]  # from the rows' width
    kernels: tuple[str, ...] = ()  # that later passes will need
    only_width: int | None = None

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Tagged]:
        compile_meanwhile(*self.kernels)
        faults, widths = np.zeros(len(FAULTS)), dict[int, int]()
        sketch, totals, checksum = DistinctSketch(), np.zeros(2), Checksum()
        largest, heaviest, small = 0.0, 0.0, SmallTable([], self.driver_values)
        weights = WeightSketch()

        def kept() -> Iterator[Block]:
            nonlocal totals, checksum, largest, heaviest, small
            for block in self._blocks(batches, faults, widths):
                sketch.add(block.ids)
                weights.add(block)
                totals += len(block), block.weights.sum()
                heaviest = max(heaviest, float(block.weights.max()))
                checksum = Checksum.merge([checksum, Checksum.of(block)])
                small = SmallTable.merge([small, SmallTable([block], self.driver_values)])
                largest = max(largest, largest_value(block.rows, self.cosine))
                yield from self._as_cached(block)

        yield from in_folds(kept(), self.seed)
        aggregates = Survey.validity(faults, widths) | {
            "totals": SumsByKey.total(*totals, 1),
            "checksum": checksum,
            "largest": SumsByKey(np.array([-largest]), np.zeros((1, 1)), limit=1),
            "heaviest": SumsByKey(np.array([-heaviest]), np.zeros((1, 1)), limit=1),
            "sketch": sketch,
            "weights": weights,
            "small": small,
        }
        yield from ((CENSUS_TAG, piece) for _, piece in pieces(aggregates))

    def read(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
        """The valid rows, for a pass that does without the cache."""
        return self._blocks(batches, np.zeros(len(FAULTS)), {})

    def _as_cached(self, block: Block) -> Iterator[Block]:
        cached_shares = self.cached_shares(block.rows.shape[1])
        yield from Part(0, cached_shares.exact).of([block], self.seed)
        yield from map(
            in_bytes, Part(cached_shares.exact, cached_shares.rounded).of([block], self.seed)
        )

    def _blocks(
        self, batches: Iterable[pa.RecordBatch], faults: Array, widths: dict[int, int]
    ) -> Iterator[Block]:
        """The valid rows, which it counts by width in `widths`; the others go in `faults`."""
        for arrow_batch in batches:
            batch = Batch.decode(arrow_batch.columns[:4])
            keyed = arrow_batch.num_columns > 4
            keys = arrow_batch.column(4).to_numpy(zero_copy_only=False) if keyed else None
            for width, picks in batch.valid_by_width(faults, self.cosine):
                widths[width] = widths.get(width, 0) + len(picks)
                if width <= self.widest and width == (self.only_width or next(iter(widths))):
                    for places, rows in batch.dense(picks, width, BLOCK_BYTES // 2):
                        block = Block.of(rows, batch.weights[places], self.cosine)
                        yield block if keys is None else replace(block, keys=keys[places])


@dataclass(frozen=True)
class Survey:
    """The merged aggregates of a packing pass."""

    aggregates: Aggregates

    @staticmethod
    def validity(faults: Array, widths: dict[int, int]) -> Aggregates:
        counts = np.array(list(widths.values()), np.float64)[:, None]
        return {
            "faults": SumsByKey.total(*faults),
            "widths": SumsByKey(np.array(list(widths), np.int64), counts),
        }

    @property
    def partitions(self) -> int:
        return int(self.aggregates["totals"].sums[0, -1])

    @property
    def whole_table(self) -> Block | None:
        """If it is small; in an order that depends on its content alone."""
        if not (blocks := self.aggregates["small"].blocks):
            return None
        table = join_blocks(blocks)
        return table.take(np.lexsort((table.weights, table.ids)))

    @property
    def ragged(self) -> bool:
        return len(self.aggregates["widths"].keys) > 1

    def common_width(self, column: str, weight_name: str | None, skip: bool) -> tuple[int, int]:
        """The width of most valid rows, and their count. Raises if there can be no fit."""
        if not self.aggregates:
            raise InputError("there are no rows to cluster")
        widths, counts = self.aggregates["widths"].keys, self.aggregates["widths"].sums[:, 0]
        problems = describe_faults(self.aggregates["faults"].sums[0], weight_name)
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
        rows, weight, _ = self.aggregates["totals"].sums[0].tolist()
        seen = self.aggregates["faults"].sums.sum() + self.aggregates["widths"].sums.sum()
        return Census(
            rows=int(rows),
            weight=weight,
            dimension=width,
            distinct=min(int(rows), self.aggregates["sketch"].estimate()),
            largest=-float(self.aggregates["largest"].keys[0]),
            checksum=self.aggregates["checksum"].value,
            heaviest=-float(self.aggregates["heaviest"].keys[0]),
            weights=self.aggregates["weights"],
            skipped=int(seen - rows),
        )
