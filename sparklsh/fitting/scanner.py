"""The driver's side of a pass: choose the sampler, keep the rows grouped, and hold the recall."""

import logging
import warnings
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.statistics import Statistics
from sparklsh.fitting.blocks import Block
from sparklsh.fitting.data import Data
from sparklsh.fitting.listing import bucket_sampler, pair_nanoseconds
from sparklsh.fitting.planner import Planner
from sparklsh.fitting.scan import Probe, Scan
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.tallies import Tallies
from sparklsh.hashing.content import generator, salt
from sparklsh.hashing.families import train_hash
from sparklsh.samplers.base import Mode, Sampler
from sparklsh.samplers.bounds import PROJECTED_SHARE, BoundsSampler
from sparklsh.samplers.buckets import BucketSampler
from sparklsh.samplers.collisions import CollisionSampler
from sparklsh.samplers.exact import ExactSampler
from sparklsh.samplers.screen import Screen
from sparklsh.samplers.tables import TableSampler

log = logging.getLogger("sparklsh")

PILOT_ROWS = 4000
_TOTALS = 0  # stands for the last pass where an iteration number is asked for
_AUDITED_MISSES = 40  # the audit is sized to see this many misses at the target recall
_MAX_AUDIT_ROWS = 100_000
# What the misses may cost, in multiples of their allowed share: of the k-means cost; in nats a row.
_COST_REGRET, _NATS_REGRET = 0.4, 2.0
_MAX_BUCKETS = 8192
_ROWS_PER_BUCKET = 400
_REGROUP_NS_PER_VALUE = 25
_WORTH_PLANNING_NS = 3e8
_TROUBLE = {
    "biased": (0.02, "met an estimate that was too low, so their draws are biased"),
    "fallback": (0.3, "ran out of retries and were drawn exactly, which is slow"),
}


@dataclass(frozen=True, eq=False)
class Outcome:
    sampler: Sampler
    tallies: Tallies
    recall: float
    candidates: float

    def statistics(self) -> Statistics:
        components = self.sampler.components
        statistics = Statistics(type(components), components.means)
        statistics.table = self.tallies["statistics"].dense(components.k)
        return statistics

    @property
    def objective(self) -> float:
        return float(self.tallies["objective"].sums[0, 0])


class Scanner:
    def __init__(
        self, data: Data, sample: Block, settings: Settings, planner: Planner | None = None
    ) -> None:
        self.data, self.sample, self.settings, self.planner = data, sample, settings, planner
        self.allowed = 1 - settings.target_recall
        wanted = min(_MAX_AUDIT_ROWS, _AUDITED_MISSES / max(self.allowed, 1e-9))
        self.audit_rows = round(min(wanted, max(1000, data.census.distinct / 8)))
        if planner is not None:
            data.regroup(planner.hash, planner.shares)

    def scan(
        self, components: Components, mode: Mode, iteration: int, probe: Probe | None = None
    ) -> Outcome:
        sampler = None
        # Asking costs a pilot run, so an answer of no is questioned ever more rarely.
        if self.planner is None and iteration.bit_count() == 1:
            sampler = self._try_hashing(components, mode, iteration)
        size = components.k * self.settings.component_bytes(components.dimension)
        return self._run(
            components, mode, iteration, sampler, size + (probe.result_bytes if probe else 0), probe
        )

    def totals(self, components: Components) -> Outcome:
        """Cluster sizes and the objective, from each row's single best component."""
        mode: Mode = "nearest" if self.settings.is_kmeans else "best"
        return self._run(components, mode, _TOTALS, None, 16 * components.k, totals_only=True)

    def renumber(self, successors: Array) -> None:
        if self.planner is not None:
            self.planner.renumber(successors)

    def _run(
        self,
        components: Components,
        mode: Mode,
        iteration: int,
        sampler: Sampler | None,
        size: int,
        probe: Probe | None = None,
        totals_only: bool = False,
    ) -> Outcome:
        """One pass, repeated with longer shortlists for as long as its audit falls short."""
        rate = (
            self.audit_rows / self.data.census.rows
            if self.planner and self.settings.sampler != "bounds"
            else 0.0
        )
        draws = salt(self.settings.seed, "draw", iteration)
        while True:
            sampler = sampler or self._sampler(components, mode, iteration)
            passes = self.planner.passes if self.planner else 0
            scan = Scan(sampler, mode, draws, rate, passes, probe, totals_only)
            tallies = self.data.aggregate(scan, size)
            outcome, sampler = self._review(sampler, mode, tallies), None
            if 1 - outcome.recall <= self.allowed:
                return outcome
            log.info(
                "recall %.4f is short of the target; repeating with longer lists", outcome.recall
            )

    def _sampler(self, components: Components, mode: Mode, iteration: int) -> Sampler:
        name, rng = self.settings.sampler, generator(self.settings.seed, "hashes", iteration)
        if name == "collisions" and mode == "sample":
            return CollisionSampler.build(components, self.settings.alpha, rng)
        if name == "tables" and mode == "sample":
            return TableSampler.build(components, self.settings.alpha, rng)
        if name == "bounds":
            rows, planner = self.sample.rows[:PILOT_ROWS], self.planner
            anchors = planner.hash.anchors if planner else None
            screen = Screen.build(components, rows, PROJECTED_SHARE, anchors)
            favourites = planner.favourites(components, rows.dtype) if planner else None
            return BoundsSampler(components, screen, favourites)
        final = iteration == _TOTALS
        hashed = self.planner and self._bucket_sampler(self.planner, components, mode, final)
        return hashed or ExactSampler(components)

    def _bucket_sampler(
        self, planner: Planner, components: Components, mode: Mode, final: bool = False
    ) -> BucketSampler | None:
        """None where exact is as cheap, or where longer lists have not mended the recall."""
        if planner.caution > 16:
            return None
        count = min(self.audit_rows, len(self.sample))
        first = -planner.passes * count
        rows = self.sample.rows.take(first - 1 - np.arange(count), axis=0, mode="wrap")
        return bucket_sampler(planner, components, mode, rows, self.allowed, final)

    def _try_hashing(
        self, components: Components, mode: Mode, iteration: int
    ) -> BucketSampler | None:
        """Group the rows by bucket if asked to, or if the passes to come will repay the shuffle."""
        settings, rows = self.settings, self.data.census.rows
        k, dimension = components.means.shape
        pair = pair_nanoseconds(type(components), dimension, mode)
        passes = min(12, settings.max_iter + 2 - iteration)
        price = _REGROUP_NS_PER_VALUE * dimension
        promising = rows * k * pair > _WORTH_PLANNING_NS and passes * k * pair > 2 * price
        forced = settings.sampler == "buckets"
        if not self.allowed or not (
            forced or (promising and settings.sampler in ("auto", "bounds"))
        ):
            return None
        count = max(k // 16, int((12 if components.spread_rank else 4) * k**0.5))
        count = min(count, _MAX_BUCKETS, max(8, rows // _ROWS_PER_BUCKET), len(self.sample))
        # Rows that shaped the anchors would flatter the pilot, which takes the sample's last ones.
        spare = self.audit_rows if len(self.sample) - self.audit_rows >= 8 * count else 0
        training, rng = self.sample.rows[: -spare or None], generator(settings.seed, "anchors")
        point_hash = train_hash(settings.hash_family, training, count, rng)
        sizes = 0.5 + np.bincount(
            point_hash(self.sample.rows[-16 * count :]), minlength=len(point_hash.anchors)
        )
        planner = Planner(point_hash, sizes / sizes.sum())
        sampler = None
        if settings.sampler != "bounds":
            sampler = self._bucket_sampler(planner, components, mode)
            if sampler is None:
                return None
            length = planner.mean_length(sampler.shortlists) + (k / 6 if sampler.screen else 0)
            if not forced and passes * (k - length) * pair < price:
                return None
        self.data.regroup(point_hash, planner.shares)
        self.planner = planner
        return sampler

    def _review(self, sampler: Sampler, mode: Mode, tallies: Tallies) -> Outcome:
        for kind, (tolerated, consequence) in _TROUBLE.items():
            tally = tallies.get(f"trouble {kind}")
            if tally is not None and tally.sums[0, 0] > tolerated * self.data.census.rows:
                warnings.warn(
                    f"sampler '{self.settings.sampler}' is out of its range on this data: over "
                    f"{tolerated:.0%} of rows {consequence}. Use sampler 'auto'.",
                    stacklevel=2,
                )
        recall, regret, candidates, planner = 1.0, 0.0, float(sampler.components.k), self.planner
        if planner is not None:
            if isinstance(sampler, BucketSampler):
                candidates = planner.mean_length(sampler.shortlists)
                if "covered" in tallies:
                    recall = float(np.divide(*tallies["covered"].sums[0]))
                # A screen is calibrated on the pilot, and longer lists would not change its misses.
                if sampler.screen is None and "regret" in tallies:
                    excess, whole = tallies["regret"].sums[0]
                    unit = _COST_REGRET if mode == "nearest" else _NATS_REGRET
                    regret = excess / (unit * whole) if whole else 0.0
                    if mode == "nearest" and not planner.passes:
                        regret /= 2  # from the next pass on, a missed row keeps its last centre
            planner.adapt(max(1 - recall, regret), self.allowed, mode == "nearest")
            planner.learn(tallies.get("audit"), tallies.get("usage"), mode == "nearest")
        return Outcome(sampler, tallies, recall, candidates)
