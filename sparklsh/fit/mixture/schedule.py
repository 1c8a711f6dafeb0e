"""Which rows each step of the mixture's loop reads, how it assigns them, and when the fit stops.

A fit goes through up to three phases: its policy decides k, rows draw their components, and soft
steps settle the result.
"""

from dataclasses import dataclass

from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.fit.mixture.policy import Policy, is_ending
from sparklsh.fit.state import Outcome, State, is_negligible, movement
from sparklsh.model.families import Components, LowRank
from sparklsh.model.families.statistics import Moments
from sparklsh.model.rows.folds import WHOLE, Part
from sparklsh.model.rows_read import share_read
from sparklsh.model.training import Training

_DRAWS_LEVEL_OFF = 1e-3  # nats a row; below this the noise of a draw outweighs its progress
_FLATTERING_SHARE = 0.007  # of the nats by which a fit flatters its rows; less helps no new row
_TURNS = 4  # passes; after these, a half gains little more from the other
_TOL_ROWS = 1000  # a mixture's `tol` is for this many rows, where there are more


@dataclass(eq=False)
class MixtureSchedule:
    drawing: bool  # whether rows still draw their components
    stops_early: bool  # whether the fit ends once a pass gains little, whatever `tol` is
    share: float | None = None  # of the rows that each pass reads, once k is decided
    settled_passes: int = 0  # unused; older checkpoints have it

    def next_step(self, training: Training, state: State, policy: Policy) -> Step:
        settings, census, iteration = training.settings, training.census, state.history.iteration
        draws = self.drawing and not is_ending(training, iteration)
        if policy.is_deciding(training, iteration):
            # Moves are judged on expected counts, unless the chosen sampler exists to draw.
            return Step(iteration, "sample" if draws and settings.only_draws else "soft", WHOLE)
        if self.share is None:
            k = state.components.k
            self.share = share_read(settings, k, census.effective_rows(k), census.dimension)
        is_early = _is_early(training, state.components, iteration)
        in_turns = is_early and isinstance(state.components, LowRank)
        batch, batches = len(state.history.current), 2 if in_turns else settings.mini_batches or 1
        part = Part(0, self.share).piece(batch, batches)
        mode = "sample" if draws or is_early else state.components.settling_mode
        return Step(iteration, mode, part, ends_pass=batch >= batches - 1, is_early=is_early)

    def moments(self, training: Training, result: PassResult, step: Step) -> Moments:
        """In a mini-batch the model speaks for the other rows, unless halves are taking turns."""
        others = (self.share or 1) - step.part.share
        if others <= 0 or step.is_early:
            return result.moments()
        return result.moments().blended(others * training.census.weight)

    def has_converged(
        self, training: Training, before: Components, state: State, earlier: Outcome | None
    ) -> bool:
        """The one stopping test, after each pass. It also ends the draws."""
        settings, census, latest = training.settings, training.census, state.history.previous
        assert latest is not None
        if _is_early(training, before, len(state.history.passes)):
            self.drawing = False
            return False
        flattery = _flattery(training, before)
        # Now the rows meet shapes that they have made, and chance alone would gain them so much.
        is_chance = latest.gain_over(earlier, census.dimension) * census.dimension < flattery
        if (
            training.stops_early
            and is_chance
            and len(state.history.passes) == _early_passes(training, before) + 1
        ):
            return True
        if not settings.tol or self.share is None:
            return False
        gain = latest.gain_over(earlier, census.dimension)
        nats, gains_little = gain * census.dimension, self.stops_early and is_negligible(gain)
        # With more parameters than rows, EM goes on fitting those rows' own noise for ever.
        if settings.stop_early and flattery > 1 and latest.mode != "nearest":
            gains_little |= nats < _FLATTERING_SHARE * flattery
        if latest.mode == "sample":
            self.drawing = not (gains_little or nats < _DRAWS_LEVEL_OFF)
            return False
        if latest.mode == "nearest":
            return gains_little or movement(before, state.components) <= settings.tol
        unit = max(min(1 / census.weight, 1 / census.rows), 1 / _TOL_ROWS)
        is_still = movement(before, state.components) == 0
        return gains_little or is_still or abs(nats) < settings.tol * unit


def _flattery(training: Training, components: Components) -> float:
    """About the nats by which a fit makes its own rows likelier than new ones."""
    return components.free_parameters / training.census.distinct


def _early_passes(training: Training, components: Components) -> int:
    """How many quick passes of draws open a fit that has more parameters than rows.

    Low-rank directions lean so far toward their own rows that none of those would ever leave. So
    there each early pass reads two halves in turn, each with a model of the other alone.
    """
    settings = training.settings
    is_free = settings.k is not None and settings.sampled and not settings.has_start
    may_hurry = training.is_large and not (settings.is_textbook or components.shares_variance)
    if is_free and may_hurry and _flattery(training, components) > 1:
        return _TURNS if isinstance(components, LowRank) else 1
    return 0


def _is_early(training: Training, components: Components, iteration: int) -> bool:
    return iteration <= min(_early_passes(training, components), training.settings.max_iter - 1)
