"""Everything that one iteration hands to the next, and how a fit gets its first."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sparklsh import progress
from sparklsh.components import Components, LowRank
from sparklsh.fitting.fitted import Stopwatch
from sparklsh.fitting.infer.decide import Inference, infer
from sparklsh.fitting.policies import DirichletProcess, DPMeans, FixedK, Policy, Refining
from sparklsh.fitting.schedule import Schedule
from sparklsh.fitting.start.choose import Initial, around, first_sample_size, given_start, seeded
from sparklsh.fitting.start.quotas import apportioned
from sparklsh.fitting.start.whitening import whitened
from sparklsh.passes.planner import Planner
from sparklsh.passes.recall import RecallControl
from sparklsh.problem.coordinates import Coordinates
from sparklsh.problem.problem import Problem
from sparklsh.problem.settings import Settings
from sparklsh.rows.data import Data
from sparklsh.rows.grid import choose_step
from sparklsh.rows.sample import draw_sample, least_rows
from sparklsh.samplers.auto import PLANNERS

_GRID_ROWS = 8192  # enough to see the largest values of 99 rows in 100


@dataclass(eq=False)
class State:
    """A checkpoint is this, saved."""

    components: Components
    coordinates: Coordinates | None  # None in a format 1 checkpoint: its sample gives them again
    policy: Policy
    schedule: Schedule
    planner: Planner
    control: RecallControl
    step: float = 0.0  # of the grid that rows are rounded to
    history: list[dict[str, float]] = field(default_factory=list)
    sampler: str = ""  # the name of the last pass's
    inference: dict[str, Any] | None = None  # how k was chosen


class Checkpoints(Protocol):
    def load(self) -> State | None: ...

    def save(self, state: State) -> None: ...


def begin(
    data: Data, settings: Settings, initial: Initial, state: State | None, watch: Stopwatch
) -> tuple[Problem, State]:
    """Draw the sample, and resume the state or else make the first one."""
    census = data.census
    settings.check_size(census.dimension, census.distinct)
    with watch.stage("sampling"):
        size = first_sample_size(settings, census.dimension, initial)
        as_in_format_1 = state is not None and state.coordinates is None
        least = 0 if as_in_format_1 or initial is not None else least_rows(settings.k or 1)
        sample = draw_sample(data, size, settings.seed, least)
        coordinates = (state and state.coordinates) or Coordinates.choose(
            sample.rows, census.rows, census.largest, settings
        )
        data.enter(coordinates.enter_block)
        sample = coordinates.enter_block(sample)
        problem = Problem(data, sample, coordinates, settings)
    if state is None:
        with watch.stage("seeding"):
            problem, state = _first_state(problem, initial)
    else:
        progress.log.info("resuming after iteration %d", len(state.history))
    state.coordinates = problem.coordinates
    state.planner = state.planner or PLANNERS[settings.sampler]()  # earlier formats bring none
    if state.step:
        data.round_to(state.step)
    return problem, state


def _first_state(problem: Problem, initial: Initial) -> tuple[Problem, State]:
    settings, planner = problem.settings, PLANNERS[problem.settings.sampler]()
    given = None if initial is None else given_start(problem, initial)
    policy, components, inference = _start(problem, given)
    if settings.max_size_ratio:
        # Sizes now decide where centres belong, and the other moves would not respect them.
        policy = FixedK()
        if given is None:
            components = apportioned(problem, components, settings.max_size_ratio)
    if settings.family is LowRank:
        blur = inference.blur if inference else np.zeros(components.dimension)
        problem, components = whitened(problem, components, initial, blur)
    components, step = problem.coordinates.normalised(components), 0.0
    if problem.coordinates.dtype == "float32" and not (planner.plain or policy.needs_every_row):
        noise = components.tolerated_noise(problem.floor)
        step = choose_step(problem.sample.rows[:_GRID_ROWS], noise)
    schedule = Schedule(drawing=settings.sampled, own_start=given is None)
    control = RecallControl(settings.target_recall)
    state = State(components, problem.coordinates, policy, schedule, planner, control, step)
    state.inference = inference.summary if inference else None
    return problem, state


def _start(
    problem: Problem, given: Components | None
) -> tuple[Policy, Components, Inference | None]:
    settings, sample = problem.settings, problem.sample
    if settings.k is not None:
        seeds = given or seeded(problem)
        return FixedK() if given else FixedK.after_seeding(problem, seeds), seeds, None
    if settings.max_radius is not None:
        mean = np.average(sample.rows, axis=0, weights=sample.weights)
        return DPMeans(), given or around(problem, mean[None]), None
    found = infer(problem, given)
    if not found.by_modes:
        return Refining(found.final, found.blur), found.components, found
    # A search that ended at maxK has nothing left to decide.
    weighing = given is not None or found.components.k < problem.most_components
    return DirichletProcess.around(problem, found.components, weighing), found.components, found
