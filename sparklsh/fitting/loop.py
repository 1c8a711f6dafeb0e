"""The loop: start, pass, update, change k, stop."""

import logging
import time
import warnings
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparklsh.arrays import squared_norms
from sparklsh.components import Components
from sparklsh.fitting.births import RadiusProbe, born
from sparklsh.fitting.data import Data
from sparklsh.fitting.edits import Edit
from sparklsh.fitting.evidence import Prior
from sparklsh.fitting.fitted import Fitted, Index, Totals
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.planner import Planner
from sparklsh.fitting.reshape import Reshaper
from sparklsh.fitting.sample import draw_sample
from sparklsh.fitting.scan import Probe
from sparklsh.fitting.scanner import Outcome, Scanner
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.start import Initial, choose_start, first_sample_size, warn_capped
from sparklsh.fitting.swaps import MENDING_ROUNDS, far_rows, swapped
from sparklsh.fitting.update import on_sphere, update_pruning, update_refilling
from sparklsh.hashing.content import generator, salt
from sparklsh.samplers.base import Mode
from sparklsh.samplers.buckets import BucketSampler

log = logging.getLogger("sparklsh")

_DRAWS_LEVEL_OFF = 1e-3  # nats a row; below this the noise of a draw outweighs its progress


@dataclass(eq=False)
class State:
    """Everything that one iteration hands to the next: a checkpoint is this, saved."""

    components: Components
    phase: str  # reshaping, drawing, finishing or done, in that order
    reshaper: Reshaper | None = None
    planner: Planner | None = None
    log_likelihood: float | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    mending: bool = False  # whether the seeds may still lack clusters that their sample missed


class Checkpoints(Protocol):
    def load(self) -> State | None: ...

    def save(self, state: State) -> None: ...


def fit(
    data: Data, settings: Settings, initial: Initial = None, checkpoints: Checkpoints | None = None
) -> tuple[Fitted, Totals]:
    census, began = data.census, time.perf_counter()
    settings.check_size(census.dimension, census.distinct)
    state = checkpoints.load() if checkpoints else None
    sample = draw_sample(
        data, first_sample_size(settings, census.dimension, initial), settings.seed
    )
    frame = Frame.choose(sample.rows, census.rows, census.largest, settings)
    data.enter(frame)
    sample = frame.enter_block(sample)
    seconds = {"sampling": time.perf_counter() - began}
    if state is None:
        state = _first_state(
            choose_start(data, sample, frame, settings, initial), settings, initial is not None
        )
        state.mending = initial is None and settings.k is not None and len(sample) < census.distinct
    else:
        log.info("resuming after iteration %d", len(state.history))
    seconds["seeding"] = time.perf_counter() - began - seconds["sampling"]
    loop = _Loop(Scanner(data, sample, settings, state.planner), frame, state)
    while state.phase != "done" and len(state.history) < settings.max_iter:
        loop.iterate()
        if checkpoints:
            checkpoints.save(state)
    return loop.finish(seconds)


def _first_state(components: Components, settings: Settings, warm: bool) -> State:
    components = on_sphere(components) if settings.cosine else components
    # A search that ended at maxK has nothing left to decide.
    capped = not warm and components.k == settings.most_components(components.dimension)
    if settings.k is None and settings.max_radius is None and not capped:
        return State(
            components,
            "reshaping",
            Reshaper.starting(components, generator(settings.seed, "axes")),
        )
    return State(components, "drawing" if settings.sampled else "finishing")


class _Loop:
    def __init__(self, scanner: Scanner, frame: Frame, state: State) -> None:
        self.scanner, self.frame, self.state = scanner, frame, state
        self.settings, self.census = scanner.settings, scanner.data.census
        self.prior = Prior(self.census.distinct, self.census.dimension, self.settings.alpha)
        self.most = self.settings.most_components(self.census.dimension)

    def iterate(self) -> None:
        state, settings, began = self.state, self.settings, time.perf_counter()
        iteration = len(state.history) + 1
        # A fit ends at an optimum, not at a draw or just after a move.
        if settings.max_iter - iteration < (1 if settings.max_iter < 5 else 2):
            state.phase = "finishing"
        mode, probe = self._mode(), self._probe(iteration)
        outcome = self.scanner.scan(state.components, mode, iteration, probe)
        before = state.components
        edit, objective = self._update(outcome, probe, iteration)
        state.components = on_sphere(edit.components) if settings.cosine else edit.components
        if not np.array_equal(edit.successors, np.arange(before.k)):
            self.scanner.renumber(edit.successors)
        else:
            state.mending = False
        state.planner = self.scanner.planner
        self._advance(before, outcome)
        record = {
            "iteration": iteration,
            "seconds": time.perf_counter() - began,
            "k": state.components.k,
            "objective": objective,
            "recall": outcome.recall,
            "candidates": outcome.candidates,
        }
        state.history.append(record)
        log.info(
            "iteration %(iteration)3d  k=%(k)d  objective=%(objective).6g  recall=%(recall).4f  "
            "%(seconds).1f s",
            record,
        )

    def _mode(self) -> Mode:
        if self.state.phase == "finishing":
            return self.settings.finishing_mode
        # Moves are judged on expected counts, unless the chosen sampler exists to draw.
        draws_only = self.settings.sampler in ("bounds", "collisions", "tables")
        drawing = self.state.phase == "drawing" or (self.settings.sampled and draws_only)
        return "sample" if drawing else "soft"

    def _probe(self, iteration: int) -> Probe | None:
        pool_salt, radius = salt(self.settings.seed, "births", iteration), self.settings.max_radius
        if radius is not None:
            cost = radius if self.settings.cosine else radius**2
            return RadiusProbe(cost / self.frame.cost_unit, pool_salt)
        if self.state.mending and iteration <= MENDING_ROUNDS:
            return far_rows(self.state.components, pool_salt)
        if self.state.phase == "reshaping" and self.state.reshaper is not None:
            return self.state.reshaper.probe(self.state.components, self.prior, pool_salt)
        return None

    def _update(self, outcome: Outcome, probe: Probe | None, iteration: int) -> tuple[Edit, float]:
        """The next components, and the objective of those that the pass used."""
        settings, floor, statistics = self.settings, self.frame.floor, outcome.statistics()
        if settings.is_kmeans:
            objective = statistics.table[:, -1].sum() * self.census.dimension * self.frame.cost_unit
        else:
            objective = outcome.objective - self.census.weight * self.frame.log_volume
        rng, reshaper = generator(settings.seed, "update", iteration), self.state.reshaper
        if settings.k is not None:
            edit = Edit.none(update_refilling(statistics, floor, rng))
            if isinstance(probe, RadiusProbe):
                pool = outcome.tallies["births"]
                edit = swapped(edit.components, probe, pool, self.census.weight, floor, rng)
        elif isinstance(probe, RadiusProbe):
            edit = self._cover(
                update_pruning(statistics, floor, 1e15, 1), outcome, probe, iteration
            )
        elif probe is not None and reshaper is not None:
            # Every row may have asked for a new component, which leaves nothing to update from.
            pruned = Edit.none(self.state.components)
            if statistics.counts.any():
                pruned = update_pruning(
                    statistics, floor, self.prior.rows, self.prior.shape_rows(settings.family)
                )
            edit = reshaper.reshape(
                pruned,
                outcome.tallies,
                self.prior,
                total_weight=self.census.weight,
                most=self.most,
                join_modes=settings.join_modes,
                floor=floor,
                rng=rng,
            )
        else:
            edit = update_pruning(statistics, floor, self.prior.rows, self.census.dimension + 2)
        return edit, float(objective)

    def _cover(self, pruned: Edit, outcome: Outcome, probe: RadiusProbe, iteration: int) -> Edit:
        """DP-means. Its last iteration only opens centres, since moving one may uncover a row."""
        if iteration == self.settings.max_iter:
            pruned = Edit.none(self.state.components)
        current = on_sphere(pruned.components) if self.settings.cosine else pruned.components
        pool = outcome.tallies["births"]
        means, room = probe.new_centres(current, pool), self.most - current.k
        if len(means) > room:
            warn_capped(self.most)
        elif iteration == self.settings.max_iter and len(pool.keys) == pool.limit:
            warnings.warn("some rows are still beyond maxRadius; raise maxIter", stacklevel=2)
        means = means[:room]
        return pruned.then(born(current, np.full(len(means), 1 / self.census.rows), means))

    def _advance(self, before: Components, outcome: Outcome) -> None:
        state, settings = self.state, self.settings
        previous, gain = state.log_likelihood, np.inf
        state.log_likelihood = outcome.objective if "objective" in outcome.tallies else None
        if previous is not None and state.log_likelihood is not None:
            gain = state.log_likelihood - previous
        if state.phase == "reshaping":
            assert state.reshaper is not None
            leaving = state.reshaper.settled
        elif settings.tol == 0 or before.k != state.components.k:
            leaving = False
        elif state.phase == "drawing":
            leaving = gain < _DRAWS_LEVEL_OFF * self.census.weight
        elif settings.is_kmeans:
            movement = squared_norms(state.components.means - before.means).max()
            radius = state.components.spreads[0] * self.census.dimension
            uncovered = "births" in outcome.tallies and len(outcome.tallies["births"].keys)
            leaving = movement <= settings.tol**2 * radius and not (uncovered and movement)
        else:
            weight_unit = max(
                min(1, self.census.weight / self.census.rows), self.census.weight / 1000
            )
            leaving = abs(gain) < settings.tol * weight_unit
        if leaving:
            state.phase = "done" if state.phase == "finishing" else "finishing"
            state.log_likelihood = None

    def finish(self, seconds: dict[str, float]) -> tuple[Fitted, Totals]:
        """Total up with exactly the components and lists that `transform` will use."""
        settings, census, state, began = self.settings, self.census, self.state, time.perf_counter()
        if state.reshaper is not None and state.reshaper.capped:
            warn_capped(self.most)
        fitted = Fitted(self.frame.leave_components(state.components), self.frame)
        outcome = self.scanner.totals(fitted.working)
        if isinstance(outcome.sampler, BucketSampler) and self.scanner.planner is not None:
            index = Index(
                self.scanner.planner.hash, outcome.sampler.shortlists, outcome.sampler.screen
            )
            fitted = Fitted(fitted.components, self.frame, index)
        if settings.is_kmeans:
            objective = outcome.objective * self.frame.cost_unit
        else:
            objective = outcome.objective - census.weight * self.frame.log_volume
        sizes = (
            outcome.tallies["statistics"].dense(fitted.components.k)[:, 0].astype(np.int64).tolist()
        )
        seconds["iterations"] = sum(record["seconds"] for record in state.history)
        seconds["totals"] = time.perf_counter() - began
        return fitted, Totals(
            objective,
            sizes,
            state.history,
            outcome.recall,
            census.rows,
            census.skipped,
            census.distinct,
            census.weight,
            seconds,
        )
