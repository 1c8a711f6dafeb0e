"""Everything that one iteration hands to the next, and how a fit gets its first."""

from dataclasses import dataclass, field
from typing import Protocol

from sparklsh import progress
from sparklsh.components import Components
from sparklsh.fitting.fitted import Stopwatch
from sparklsh.fitting.policies import POLICIES, Policy
from sparklsh.fitting.schedule import Schedule
from sparklsh.fitting.start.choose import Initial, first_sample_size, given_start
from sparklsh.passes.planner import Planner
from sparklsh.passes.recall import RecallControl
from sparklsh.problem.coordinates import Coordinates
from sparklsh.problem.problem import Problem
from sparklsh.problem.settings import Settings
from sparklsh.rows.data import Data
from sparklsh.rows.grid import choose_step
from sparklsh.rows.sample import draw_sample, least_rows
from sparklsh.samplers.auto import PLANNERS

_GRID_ROWS = 8192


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
            state = _first_state(problem, initial)
    else:
        progress.log.info("resuming after iteration %d", len(state.history))
    state.coordinates = coordinates
    state.planner = state.planner or PLANNERS[settings.sampler]()  # earlier formats bring none
    if state.step:
        data.round_to(state.step)
    return problem, state


def _first_state(problem: Problem, initial: Initial) -> State:
    settings, planner = problem.settings, PLANNERS[problem.settings.sampler]()
    given = None if initial is None else given_start(problem, initial)
    policy, components = next(p for p in POLICIES if p.applies(settings)).start(problem, given)
    components, step = problem.coordinates.normalised(components), 0.0
    if problem.coordinates.dtype == "float32" and not (planner.plain or policy.needs_every_row):
        noise = components.tolerated_noise(problem.floor)
        step = choose_step(problem.sample.rows[:_GRID_ROWS], noise)
    schedule = Schedule(drawing=settings.sampled, own_start=given is None)
    control = RecallControl(settings.target_recall)
    return State(components, problem.coordinates, policy, schedule, planner, control, step)
