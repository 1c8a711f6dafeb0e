"""k is given. A start of our own may still be mended; the user's keeps its cluster numbers."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import Components
from sparklsh.components.statistics import Moments
from sparklsh.fitting.assign.assigner import Step
from sparklsh.fitting.assign.auto import PLANNERS
from sparklsh.fitting.assign.passes import PassResult, Probe
from sparklsh.fitting.moves.edits import Edit
from sparklsh.fitting.moves.relocation import MarginProbe, entered, is_crowded, relocated
from sparklsh.fitting.moves.swaps import FarProbe, far_groups, swapped
from sparklsh.fitting.moves.update import update_refilling
from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.rows.problem import Problem
from sparklsh.fitting.rows.tallies import Tally
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.start.choose import seeded

_MENDING_PASSES = 8
_FAR = 2  # times the typical cost of a row
_WORTH_MENDING = 0.002  # of the cost, where relocation looks after the rest
_RELOCATING_PASSES = 3
_SETTLING_SHARE = 0.3  # of the last pass's updates, in which halves find their places
_RELOCATING_FROM_K = 128  # with fewer, restarts on the sample have done better already


@dataclass(eq=False)
class FixedK(Policy):
    mending: bool = False  # whether the start may still lack clusters that its sample missed
    relocating: bool = False
    ledger: Array | None = None  # what each centre has lately earned and cost
    far_rows: list[Tally] = field(default_factory=list)  # from this pass's mini-batches so far

    @classmethod
    def applies(cls, settings: Settings) -> bool:
        return settings.k is not None

    @classmethod
    def start(cls, problem: Problem, given: Components | None) -> tuple[Self, Components]:
        if given is not None:
            return cls(), given
        components, plain = seeded(problem), PLANNERS[problem.settings.sampler].plain
        mending = len(problem.sample) < problem.census.distinct
        return cls(mending, not plain and components.k >= _RELOCATING_FROM_K), components

    @property
    def is_settled(self) -> bool:
        return not self.relocating

    def probes(self, problem: Problem, components: Components, step: Step) -> tuple[Probe, ...]:
        self.mending &= step.iteration <= _MENDING_PASSES
        self.relocating &= step.iteration <= _RELOCATING_PASSES and step.mode == "nearest"
        far = (FarProbe.around(components, _FAR, step.batches),) if self.mending else ()
        return (*far, MarginProbe.around(components)) if self.relocating else far

    def update(self, problem: Problem, moments: Moments, result: PassResult, step: Step) -> Edit:
        rng = problem.generator("update", step.iteration, *range(step.batch))
        return Edit.none(update_refilling(moments, problem.floor, problem.census.distinct, rng))

    def revise(self, problem: Problem, updated: Edit, result: PassResult, step: Step) -> Edit:
        rng = problem.generator("revise", step.iteration, step.batch)
        if margins := result.observed(MarginProbe):
            updated = self._relocate(problem, updated.components, result, margins, step, rng)
        self.far_rows += filter(None, [result.observed(FarProbe)])
        if not (self.far_rows and step.ends_pass):
            return updated
        components, weight = updated.components, problem.census.weight
        pool = Tally.merge([Tally(part.keys, part.sums, part.payload) for part in self.far_rows])
        groups, self.far_rows = far_groups(components, pool), []
        worth = _WORTH_MENDING * weight * components.typical_cost if self.relocating else 0
        if groups.gains.sum() > worth:
            updated = swapped(components, groups, weight, problem.floor, rng)
        self.mending = updated.components is not components
        self.ledger = None if self.mending else self.ledger
        return updated

    def _relocate(
        self,
        problem: Problem,
        components: Components,
        result: PassResult,
        margins: Tally,
        step: Step,
        rng: np.random.Generator,
    ) -> Edit:
        if self.ledger is None and not is_crowded(margins):
            self.relocating = False
        settling = step.batch + 1 > (1 - _SETTLING_SHARE) * step.batches
        if not self.relocating or (settling and step.iteration == problem.settings.max_iter):
            return Edit.none(components)
        self.ledger = entered(self.ledger, margins, components.k, step.batches)
        return Edit.none(relocated(components, result.components.means, self.ledger, rng))
