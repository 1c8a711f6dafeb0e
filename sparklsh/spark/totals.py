"""Counts a fit's rows when its sizes or its objective are first needed, and only once."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.errors import without_passwords
from sparklsh.fit.counting import Counter, audit_rate, counted, fingerprint
from sparklsh.fit.fitted import Fitted, Labeller, Totals
from sparklsh.model.rows.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.model.rows.data import Census
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.model.settings import Settings
from sparklsh.spark import reduce
from sparklsh.spark.broadcast import Broadcast, broadcast_once
from sparklsh.spark.features import Batch, RowCounts, Steps
from sparklsh.spark.records import Records

_KEY_BYTES = 32  # a cluster's size, or an audited row's answer, takes at most this with its key
_AUDIT_ERRORS = 3  # By chance, an audit's recall may fall so many standard errors short.
_TOLD_CHARACTERS = 200  # of Spark's error, which goes on for pages


@dataclass(frozen=True, eq=False)
class FitRows:
    """Holds the table that a model was fitted on, and what the fit found in it."""

    table: Records  # of `feature_columns`
    fitted: Fitted
    census: Census
    settings: Settings
    steps: Steps | None = None  # which the table's rows have yet to go through

    @property
    def audit_rate(self) -> float:
        return audit_rate(self.census.distinct, self.settings.target_recall)

    def count(self) -> Aggregates:
        """Label the table as it is now, and add up its rows."""
        labeller = broadcast_once(self.table.spark, self.fitted, self.fitted.new_labeller)
        keys = self.fitted.components.k + self.audit_rate * self.census.distinct
        task = partial(_count, labeller, self.audit_rate, self.steps)
        return reduce.aggregate(self.table, task, _KEY_BYTES * keys)

    def are_counted_in(self, found: Aggregates) -> bool:
        """Say whether exactly the fit's rows were counted, each with its weight."""
        own = self.census.rows, self.census.checksum
        return "checksum" in found and fingerprint(found) == own


class LazyTotals:
    """Holds a model's totals. While they are estimates, it has the rows that make them exact."""

    def __init__(self, known: Totals, rows: FitRows | None = None) -> None:
        self.known = known
        self.rows = rows
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyTotals, (self.counted(),)

    def counted(self) -> Totals:
        """Return the exact totals; or, with a warning, the estimates if the fit's rows are gone."""
        cause = "the table had changed, or could not be read, when they were first needed"
        with self._lock:
            try:
                if self.rows and not self.take(self.rows.count()):
                    self.rows = None
                    cause = "the table now gives other rows than it gave the fit"
            # Spark, Py4J, gRPC and a stopped session each raise their own. A later call retries.
            except Exception as error:
                told = without_passwords(str(error).strip().partition("\n")[0])[:_TOLD_CHARACTERS]
                cause = f"the table cannot be read ({type(error).__name__}: {told})"
        if self.known.is_estimate:
            warnings.warn(
                f"clusterSizes and trainingCost are estimates from the fit's last pass, since "
                f"{cause}. For exact ones, cache the table or write it out, and read them or save "
                "the model while it lasts",
                stacklevel=4,
            )
        return self.known

    def take(self, found: Aggregates) -> bool:
        """Make the totals exact from these counts, if they are of the fit's rows. Say if so."""
        rows = self.rows
        if rows is None or not rows.are_counted_in(found):
            return False
        self.known, self.rows = counted(self.known, found), None
        _warn_of_flaws(self.known, 1 - rows.settings.target_recall, len(found["audit"].keys))
        return True


def _warn_of_flaws(totals: Totals, allowed: float, audited: int) -> None:
    """Tell of what a last look would have mended. The model is in use, so it cannot change now."""
    if empty := totals.sizes.count(0):
        warnings.warn(f"no row is nearest to {empty:,} of the centres", stacklevel=2)
    if audited and 1 - totals.recall > allowed + _AUDIT_ERRORS * (allowed / audited) ** 0.5:
        warnings.warn(
            f"the model finds the nearest centre of only {totals.recall:.1%} of its rows, which is "
            "short of targetRecall; setSampler('exact') finds that of every row",
            stacklevel=2,
        )


def _count(
    labeller: Broadcast[Labeller],
    audit_rate: float,
    steps: Steps | None,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Aggregates]:
    """Label and count a partition's valid rows. This runs on a worker."""
    own = labeller()
    counter = Counter(own, audit_rate)
    for blocks in batched(_blocks(own, steps, batches), own.sampler.block_bytes):
        counter.label(join_blocks(blocks))
    yield counter.aggregates()


def _blocks(
    labeller: Labeller, steps: Steps | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[Block]:
    """Yield the rows that a fit would take, in the float type in which `transform` sees them."""
    width, cosine = labeller.sampler.components.dimension, labeller.space.cosine
    for arrow_batch in batches:
        batch = Batch.decode(arrow_batch.columns[:4], steps)
        picks = dict(RowCounts().add(batch, cosine)).get(width, np.empty(0, np.intp))
        for places, rows in batch.dense(picks, width, BLOCK_BYTES // 2):
            yield replace(Block.of(rows, batch.weights[places], cosine), rows=rows)
