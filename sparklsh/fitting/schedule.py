"""How each pass assigns its rows, how often it updates, and when the fit stops."""

from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import spans, squared_norms
from sparklsh.components import Components, Mode
from sparklsh.components.statistics import Moments
from sparklsh.fitting.assign.assigner import Assigner, Step
from sparklsh.fitting.assign.passes import PassResult
from sparklsh.fitting.policies.base import Policy
from sparklsh.fitting.rows.problem import Problem

_DRAWS_LEVEL_OFF = 1e-3  # nats a row; below this the noise of a draw outweighs its progress
_WORTHWHILE_GAIN = 3e-3  # of the k-means cost, in a pass over large data
_WORTHWHILE_NATS = 5e-4  # a row and column, for a mixture that only refines its start
_TOL_ROWS = 1000  # a mixture's `tol` is for this many rows, where there are more
_MOST_BATCHES = 8
_BATCH_ROWS_PER_CENTRE = 6
_LEAST_BATCH_PAIRS = 2e8  # rows times centres; a smaller batch does not repay its job
_FEWER_BATCHES = 4  # times, in each later pass
_CARRIED = 0.5  # of a batch's weight: what a pass's first batch remembers of the last pass
_SEED_WEIGHT = 1  # mean rows that each seed counts as


@dataclass(eq=False)
class Schedule:
    drawing: bool  # whether rows still draw their component; a fit ends without draws
    own_start: bool
    converged: bool = False
    objective: float | None = None  # of the last pass, if the next one can be compared with it
    remembered: float = 0.0  # the weight of rows that the components stand for between batches

    def steps(
        self, assigner: Assigner, policy: Policy, components: Components, iteration: int
    ) -> list[Step]:
        problem = assigner.problem
        # A fit ends at an optimum, not at a draw or just after a change of k.
        max_iter = problem.settings.max_iter
        if max_iter - iteration < (1 if max_iter < 5 else 2):
            policy.stop_weighing()
            self.drawing = False
        self.drawing &= not policy.refines_only or assigner.planner.draws_only
        mode: Mode = "sample" if self.drawing else components.settling_mode
        if policy.is_weighing:
            # Moves are judged on expected counts, unless the chosen sampler exists to draw.
            mode = "sample" if self.drawing and assigner.planner.draws_only else "soft"
        assigner.prepare(components, mode, iteration)
        batches = 1
        if mode == "nearest" and not policy.needs_every_row:
            batches = problem.settings.mini_batches or self._batches(
                assigner, components, iteration
            )
        return [Step(iteration, mode, batch, batches) for batch in range(batches)]

    def _batches(self, assigner: Assigner, components: Components, iteration: int) -> int:
        """Many while the centres move far, and fewer in each later pass."""
        if not self.own_start or assigner.planner.plain or assigner.planner.groups_rows:
            return 1
        rows, k = assigner.problem.census.distinct, components.k
        most = min(
            _MOST_BATCHES, rows / (_BATCH_ROWS_PER_CENTRE * k), rows * k / _LEAST_BATCH_PAIRS
        )
        return max(1, 2 ** int(np.log2(max(1, most))) // _FEWER_BATCHES ** (iteration - 1))

    def moments(self, problem: Problem, result: PassResult, step: Step) -> Moments:
        """A whole pass speaks for itself. A mini-batch is added to a fading memory of others."""
        moments = result.moments()
        if step.batches == 1:
            return moments
        census, first = problem.census, step.iteration == 1
        if step.batch:
            # The t-th batch ends up weighing as t, or as t^2 while the centres still move fast.
            weight = self.remembered * (step.batch / (step.batch + 1)) ** (2 if first else 1)
        elif first:
            weight = _SEED_WEIGHT * result.components.k * census.weight / census.distinct
        else:
            weight = _CARRIED * census.weight / step.batches
        moments = moments.blended(result.components, weight)
        self.remembered = float(moments.counts.sum())
        return moments

    def review(
        self,
        problem: Problem,
        policy: Policy,
        before: Components,
        after: Components,
        objective: float,
        mode: Mode,
    ) -> None:
        """`objective` is the pass's k-means cost, or its log-likelihood if it assigned softly."""
        settings, census, previous = problem.settings, problem.census, self.objective
        comparable = mode in (after.settling_mode, "sample") and not policy.is_weighing
        comparable &= policy.is_settled
        self.objective = objective if comparable else None
        if not comparable or settings.tol == 0 or before.k != after.k:
            return
        change = np.inf if previous is None else objective - previous
        if mode == "sample":
            if change < _DRAWS_LEVEL_OFF * census.weight:
                self.drawing, self.objective = False, None
        elif mode == "nearest":
            early = settings.stop_early and problem.is_large and not policy.needs_every_row
            slow = early and previous is not None and -change < _WORTHWHILE_GAIN * objective
            self.converged = bool(
                slow or _movement(before, after) <= settings.tol**2 * after.typical_cost
            )
        else:
            unit = max(min(1, census.weight / census.rows), census.weight / _TOL_ROWS)
            early = settings.stop_early and policy.refines_only
            slow = early and abs(change) < _WORTHWHILE_NATS * census.dimension * census.weight
            self.converged = bool(
                slow or abs(change) < settings.tol * unit or not _movement(before, after)
            )


def _movement(before: Components, after: Components) -> float:
    tiles = spans(before.k, (1 << 18) // before.dimension)
    return max(squared_norms(after.means[span] - before.means[span]).max() for span in tiles)
