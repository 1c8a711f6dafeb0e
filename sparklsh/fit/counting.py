"""Count the rows of a k-means fit with the labeller of `transform`, for its exact totals."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.recall import RecallControl
from sparklsh.fit.fitted import Labeller, Totals
from sparklsh.model.rows.blocks import Block, join_blocks
from sparklsh.model.rows.data import Checksum
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.content import salt, uniforms


def audit_rate(distinct_rows: int, target_recall: float) -> float:
    """Return each distinct row's chance of being searched for exactly as well."""
    return RecallControl(target_recall).audit_rows(distinct_rows) / distinct_rows


def picked(block: Block, rate: float) -> Array:
    """Return the places of some distinct rows, each of which its content picks with this chance."""
    picks = np.flatnonzero(uniforms(block.ids, salt("audit")) < rate)
    return picks[np.unique(block.ids[picks], return_index=True)[1]]


class Counter:
    """Adds up the rows of one task. Its blocks hold them in the data's units and float type."""

    def __init__(self, labeller: Labeller, audit_rate: float) -> None:
        self._labeller = labeller
        self._audit_rate = audit_rate if labeller.sampler.audited else 0.0
        self._sizes = np.zeros(labeller.sampler.components.k)
        self._cost = 0.0
        self._checksum = Checksum()
        self._audited: list[tuple[Block, Array]] = []  # some distinct rows, and their labels

    def label(self, block: Block) -> None:
        found, costs = self._labeller.assign(block.rows, "nearest")
        self.add(block, found.labels, costs)

    def add(self, block: Block, labels: Array, costs: Array) -> None:
        """Count rows to which the labeller has given these (n,) labels and (n,) costs."""
        np.add.at(self._sizes, labels, 1.0)
        self._cost += float((block.weights * costs).sum())
        self._checksum = Checksum.merge([self._checksum, Checksum.of(block)])
        if len(picks := picked(block, self._audit_rate)):
            self._audited.append((block.take(picks), labels[picks]))

    def aggregates(self) -> Aggregates:
        return {
            "sizes": SumsByKey.nonzero_rows(self._sizes[:, None]),
            "cost": SumsByKey.total(self._cost),
            "checksum": self._checksum,
            "audit": self._audit(),
        }

    def _audit(self) -> SumsByKey:
        """Return for each audited row the times that it was seen, and that its centre was found."""
        if not self._audited:
            return SumsByKey(np.empty(0, np.uint64), np.empty((0, 2)))
        blocks, labels = zip(*self._audited, strict=True)
        block, centres = join_blocks(list(blocks)), self._labeller.sampler.components
        rows = self._labeller.space.transform(block.rows)
        given, least = (
            squared_norms(rows - centres.means[each].astype(np.float64))
            for each in (np.concatenate(labels), centres.search.find(rows))
        )
        return SumsByKey(block.ids, np.column_stack([np.ones(len(rows)), given <= least]))


def fingerprint(found: Aggregates) -> tuple[int, int]:
    """Return the number of the rows that were counted, and their checksum."""
    return int(found["sizes"].sums.sum()), found["checksum"].value


def counted(estimates: Totals, found: Aggregates) -> Totals:
    """Return the totals with the figures that the merged aggregates of `Counter`s give."""
    seen, recalled = found["audit"].sums.T
    return replace(
        estimates,
        objective=float(found["cost"].sums[0, 0]),
        sizes=found["sizes"].dense(len(estimates.sizes))[:, 0].astype(np.int64).tolist(),
        recall=float(np.mean(recalled / seen)) if len(seen) else 1.0,
        is_estimate=False,
    )
