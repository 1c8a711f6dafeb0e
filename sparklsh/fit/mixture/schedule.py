"""Which rows each step of EM reads, how it assigns them, and when the fit stops.

A fit goes through these phases in order, and may skip any of them:

1. While the policy may still split or merge components, each pass reads all rows.
2. Each row draws one component from its posterior, which is stochastic EM. A large fit with more
   parameters than rows does so only in a fixed number of quick *early* passes.
3. Each row is shared among the components by their responsibilities, which is classical EM.
   Plain centres have no responsibilities, so there a row goes to its nearest mean.

A pass's *gain* is the rise in the log-likelihood since the pass before, in nats a row.
"""

from dataclasses import dataclass

from sparklsh.assign.planner import Step
from sparklsh.assign.result import PassResult
from sparklsh.fit.mixture.policy import Policy, is_ending
from sparklsh.fit.state import History, is_negligible, movement
from sparklsh.model.families import Components, LowRank
from sparklsh.model.families.statistics import Moments
from sparklsh.model.rows.folds import WHOLE, HashRange
from sparklsh.model.rows_read import share_read
from sparklsh.model.training import Training

# Drawing ends once a pass gains less. Waiting for a loss takes more passes to the same result.
_LEAST_DRAWING_GAIN = 1e-3
# A gain under this share of the optimism is overfitting. Without this bar, small fits with more
# parameters than rows take 50 to 100 passes, not 3 to 15, and held-out rows gain little or lose.
_OVERFITTING_SHARE = 0.007
_LOW_RANK_EARLY_PASSES = 4  # after so many, one half of the rows gains little from the other
# As in MLlib, `tol` bounds the gain summed over the rows. At most this many rows count, or even
# 20,000 would take twice the passes to the same likelihood.
_TOL_ROWS = 1000


@dataclass(eq=False)
class MixtureSchedule:
    drawing: bool  # whether rows still draw their components
    stops_early: bool  # whether a negligible gain ends the fit, though it is above `tol`
    share: float | None = None  # the share of the rows that a pass reads; None until k is decided

    def next_step(
        self, training: Training, components: Components, history: History, policy: Policy
    ) -> Step:
        """Choose the rows of the next step, and the mode of its E step."""
        settings, census, iteration = training.settings, training.census, history.iteration
        draws = self.drawing and not is_ending(training, iteration)
        if policy.is_deciding(training, iteration):
            # Changes of k are judged on expected counts, unless the user's sampler can only draw.
            return Step(iteration, "sample" if draws and settings.only_draws else "soft", WHOLE)
        if self.share is None:
            rows = census.effective_rows(components.k)
            self.share = share_read(settings, components.k, rows, census.dimension)

        is_early = iteration <= min(_early_passes(training, components), settings.max_iter - 1)
        batches = settings.mini_batches or 1
        if is_early and isinstance(components, LowRank):
            # Low-rank directions overfit so much that a row would never leave its component. So
            # each half of the rows is assigned by a model of the other half alone. Without this,
            # held-out text embeddings lose half a nat a row.
            batches = 2
        batch = len(history.current)
        part = HashRange(0, self.share).piece(batch, batches)
        mode = "sample" if draws or is_early else components.settling_mode
        return Step(iteration, mode, part, ends_pass=batch >= batches - 1, is_early=is_early)

    def moments(self, training: Training, result: PassResult, step: Step) -> Moments:
        """Return the M step's input. The old model stands for the rows that a mini-batch omits."""
        unread = (self.share or 1) - step.part.share
        if unread <= 0 or step.is_early:
            return result.moments()
        return result.moments().blended(unread * training.census.weight)

    def has_converged(
        self, training: Training, step: Step, gain: float, before: Components, after: Components
    ) -> bool:
        """Say whether the fit ends with this pass, whose last step turned `before` to `after`."""
        tol, census = training.settings.tol, training.census
        is_deciding_k = self.share is None
        if not tol or is_deciding_k or step.mode == "sample":
            return False
        if self._gains_little(training, step, gain, before):
            return True
        moved = movement(before, after)
        if step.mode == "nearest":
            return moved <= tol
        rows = min(max(census.weight, census.rows), _TOL_ROWS)
        # A policy may hold the model still. Then a second pass would only show a gain of zero.
        return abs(gain) * rows < tol or moved == 0

    def end_drawing_if_done(
        self, training: Training, step: Step, gain: float, components: Components
    ) -> None:
        """Turn to classical EM after an early pass, or after a pass of draws that gained little."""
        if step.is_early:
            self.drawing = False
        elif step.mode == "sample" and training.settings.tol and self.share is not None:
            gains_little = self._gains_little(training, step, gain, components)
            self.drawing = not (gains_little or gain < _LEAST_DRAWING_GAIN)

    def _gains_little(
        self, training: Training, step: Step, gain: float, components: Components
    ) -> bool:
        """Say whether a gain is too small to go on for, in a fit whose user has not set `tol`."""
        if self.stops_early and is_negligible(gain / components.dimension):
            return True
        optimism = _optimism(training, components)
        if not training.settings.stop_early or optimism <= 1 or step.mode == "nearest":
            return False
        # In the first pass after the early ones, each row meets a model that it has shaped itself.
        # That alone raises its likelihood by the optimism, so only a larger gain is a real one.
        # Going on takes up to twice the passes, for 0.05 nats a held-out row.
        if step.iteration == _early_passes(training, components) + 1:
            return is_negligible(gain, optimism)
        return is_negligible(gain, _OVERFITTING_SHARE * optimism)


def _optimism(training: Training, components: Components) -> float:
    """Estimate by how many nats a fit's own rows are likelier than new ones, as AIC does."""
    return components.free_parameters / training.census.distinct


def _early_passes(training: Training, components: Components) -> int:
    """Return the number of early passes, which only a fit with more parameters than rows has.

    Without them such a fit takes up to twice the passes, and held-out rows end no likelier.
    """
    settings = training.settings
    if (
        settings.k is None
        or settings.has_start
        or not settings.sampled
        or settings.wants_no_short_cuts
    ):
        return 0
    if not training.is_large or components.shares_variance or _optimism(training, components) <= 1:
        return 0
    return _LOW_RANK_EARLY_PASSES if isinstance(components, LowRank) else 1
