"""One pass over a partition's blocks: assign the rows, audit a few, and tally."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.components import Components
from sparklsh.components.statistics import Statistics
from sparklsh.fitting.blocks import BLOCK_BYTES, Block, batched, join_blocks
from sparklsh.fitting.tallies import Tallies, Tally, merge_tallies
from sparklsh.hashing.content import rehash, uniforms
from sparklsh.samplers.base import Assignment, Mode, Query, Sampler
from sparklsh.samplers.buckets import pair_codes
from sparklsh.samplers.exact import ExactSampler

_AUDIT_STREAM = 1 << 20
_PENDING_PARTS = 16
_WORST_MISS_NATS = 20  # or one audited row could outweigh all the others


class Probe(Protocol):
    """Gathers, beside the statistics, what is needed to change k."""

    @property
    def result_bytes(self) -> int: ...

    def log_new(self, rows: Array) -> Array | None:
        """Each row's log weight for opening a component, if rows may."""

    def observe(self, block: Block, components: Components, found: Assignment) -> Tallies: ...


@dataclass(frozen=True, eq=False)
class Scan:
    sampler: Sampler
    mode: Mode
    salt: int
    audit_rate: float = 0.0
    audit_round: int = 0
    probe: Probe | None = None
    totals_only: bool = False

    def __call__(self, blocks: Iterable[Block]) -> Tallies:
        components = self.sampler.components
        statistics = Statistics(type(components), components.means)
        sizes = np.zeros((components.k, 1))
        parts: list[Tallies] = []
        audited = []
        for block in _joined(blocks) if components.spread_rank == 2 else blocks:
            draws = rehash(block.ids, self.salt)
            log_new = self.probe.log_new(block.rows) if self.probe else None
            found = self.sampler.assign(Query(block.rows, self.mode, draws, log_new, block.keys))
            parts.append(self._observe(block, found))
            if self.totals_only:
                sizes[:, 0] += np.bincount(found.labels, minlength=components.k)
            elif self.mode == "nearest":
                statistics.add(block.rows, found.labels, block.weights)
            else:
                shares = found.as_shares()
                weights = block.weights[shares.rows] * shares.values
                statistics.add(block.rows, shares.members, weights, shares.rows)
            if self.audit_rate:
                picks = np.flatnonzero(
                    uniforms(draws, _AUDIT_STREAM + self.audit_round) < self.audit_rate
                )
                answers = found.labels if found.log_density is None else found.log_density
                audited.append((block.take(picks), answers[picks]))
            if self.probe and len(parts) > _PENDING_PARTS:
                parts = [merge_tallies(parts)]
        if any(len(answers) for _, answers in audited):
            picked, given = zip(*audited, strict=True)
            parts.append(self._audit(join_blocks(list(picked)), np.concatenate(given)))
        table = sizes if self.totals_only else statistics.table
        return merge_tallies(parts) | {"statistics": Tally.nonzero_rows(table)}

    def _observe(self, block: Block, found: Assignment) -> Tallies:
        components = self.sampler.components
        tallies = {f"trouble {kind}": Tally.total(count) for kind, count in found.trouble.items()}
        if found.log_density is not None:
            tallies["objective"] = Tally.total(block.weights @ found.log_density)
        elif self.totals_only:
            gaps = squared_norms(block.rows - components.means.take(found.labels, axis=0))
            tallies["objective"] = Tally.total(block.weights @ gaps)
        if found.used and not self.totals_only:
            codes, masses = map(np.concatenate, zip(*found.used, strict=True))
            tallies["usage"] = Tally(codes, masses[:, None])
        if self.probe:
            tallies |= self.probe.observe(block, components, found)
        return tallies

    def _audit(self, block: Block, answers: Array) -> Tallies:
        """Compare the labels or log densities that the sampler gave with the exact ones."""
        assert block.keys is not None
        query = Query(block.rows, "nearest" if self.mode == "nearest" else "soft")
        exact = ExactSampler(self.sampler.components).assign(query)
        tallies = {"audit": mass_by_pair(exact, block.keys)}
        if exact.log_density is None:
            covered, means = answers == exact.labels, self.sampler.components.means
            given, least = (
                squared_norms(block.rows - means[labels]).sum()
                for labels in (answers, exact.labels)
            )
            tallies["regret"] = Tally.total(given - least, least)
        else:
            lost = np.maximum(exact.log_density - answers, 0)
            covered = np.exp(-lost)
            tallies["regret"] = Tally.total(np.minimum(lost, _WORST_MISS_NATS).sum(), len(block))
        return tallies | {"covered": Tally.total(covered.sum(), len(block))}


def _joined(blocks: Iterable[Block]) -> Iterator[Block]:
    """Full covariances pay for each component that a block meets, so they want larger ones."""
    for run in batched(blocks, 8 * BLOCK_BYTES):
        block = join_blocks(run)
        yield from [block] if block.keys is None or (np.diff(block.keys) >= 0).all() else run


def mass_by_pair(found: Assignment, keys: Array) -> Tally:
    """Posterior mass, or the count of rows, by (bucket, component)."""
    shares = found.as_shares()
    return Tally.merge(
        [Tally(pair_codes(keys[shares.rows], shares.members), shares.values[:, None])]
    )
