"""Updating a model with new rows, so that each cluster's number keeps its meaning.

New subjects get clusters at the end. An old centre counts as all the rows that it has stood for,
so it moves little; and if its subject is absent, it stays where it is. Stray rows, far outside
every cluster, are labelled and counted, and change nothing.
"""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.assigner import Assigner, Precision
from sparklsh.assign.planner import Planner, Request, Step
from sparklsh.assign.queries import Index, Sampler
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.result import PassResult
from sparklsh.fit.choose_k.births import born
from sparklsh.fit.fitted import Changes, Fitted, Totals
from sparklsh.fit.kmeans.bounds import PROMISED
from sparklsh.fit.kmeans.dp_means import UncoveredRows
from sparklsh.fit.kmeans.far import FarRows
from sparklsh.fit.state import History, State
from sparklsh.fit.summary import count_rows, summarise
from sparklsh.fit.updating.strays import StrayRows
from sparklsh.fit.updating.subjects import subjects_in_pool, subjects_in_sample
from sparklsh.model.families import Components
from sparklsh.model.families.statistics import Moments
from sparklsh.model.rows.data import Data
from sparklsh.model.rows.sample import draw_sample
from sparklsh.model.rows_read import first_sample_size
from sparklsh.model.settings import Settings
from sparklsh.model.space import FLOAT32_REACH, Space
from sparklsh.model.training import Training
from sparklsh.progress import Stopwatch

log = logging.getLogger("sparklsh")

_QUIET = 1 / 3  # of a cluster's usual share; with less, its rows may be only the tails of others
_MOST_LOOKS = 20  # passes that open clusters; only maxRadius needs more than one or two
_SHAPE_ROWS = 8  # that the typical shape counts as, at least, in that of a new cluster
_CHANCE = 3  # standard errors by which an audit may fall short of the target


@dataclass(eq=False)
class _Keeping(Planner):
    """Searches with the old model's index. One planned on these rows would not know the absent."""

    kept: Index | None = None
    k: int = 0  # of the components that it lists

    def sampler(self, request: Request) -> Sampler:
        if self.kept is None:
            return super().sampler(request)
        self.kept, self.k = self.kept.grown(request.narrow, self.k), request.components.k
        return self.kept.sampler(request.components, request.training.space.dtype)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if self.kept is None or "audit" not in result.aggregates:
            return True
        error = (control.allowed / len(result.aggregates["audit"].keys)) ** 0.5
        if 1 - result.audit.recall > control.allowed + _CHANCE * error:
            log.warning("the model's index does not suit the new rows, so it will search exactly")
            self.kept = None
        return self.kept is not None

    def index(self, sampler: Sampler) -> Index | None:
        return self.kept


def update(
    data: Data, settings: Settings, earlier: Fitted, weight_seen: float
) -> tuple[Fitted, Totals]:
    """The model after these rows. The earlier one stands for rows of `weight_seen` in all."""
    watch, census = Stopwatch(), data.census
    space = _reaching(earlier.space, census.largest)
    with watch.stage("sampling"):
        sample = draw_sample(data, first_sample_size(settings, census.dimension), settings.seed)
    training = Training.of(data, sample, space, settings)
    components = old = space.transform_components(earlier.components)
    if settings.max_radius is None:
        with watch.stage("seeding"):
            components = _grown(training, old, *subjects_in_sample(training, old, sample))
    planner, control = _Keeping(earlier.index, old.k), RecallControl(settings.target_recall)
    assigner = Assigner(planner, control, Precision.choose(training, components))
    history, step = History(converged=True), Step(1, old.settling_mode)
    state = State(components=components, space=space, assigner=assigner, history=history)
    with watch.stage("iterations"):
        result = _settled(training, state, step)
        moments = result.moments()
        is_quiet = moments.counts[: old.k] <= _QUIET * old.weights * moments.counts[: old.k].sum()
        # Moving a centre could leave an earlier row beyond the radius.
        stays = is_quiet | (settings.max_radius is not None)
        state.advance(training, step, result, _joined(training, old, weight_seen, moments, stays))
    with watch.stage("totals"):
        fitted, totals = summarise(training, state, count_rows(training, state), False)
    _warn_of_sizes(settings, totals, moments.counts)
    strays = result.observed(StrayRows)
    changes = Changes(
        is_quiet,
        _distances(earlier, fitted),
        weight_seen + float(moments.counts.sum()),
        0 if strays is None else int(strays.sums[0, 0]),
    )
    # A huge stray row needed float64 for this update, but the model need not keep it.
    space = _reaching(earlier.space, np.abs(fitted.components.means).max())
    return replace(fitted, space=space), replace(totals, seconds=watch.seconds, changes=changes)


def _reaching(space: Space, largest: float) -> Space:
    """Return these coordinates, in float64 if so large a value would overflow float32."""
    if space.cosine or largest / FLOAT32_REACH < space.scale.min():
        return space
    return replace(space, dtype_name="float64")


def _grown(training: Training, components: Components, shares: Array, means: Array) -> Components:
    """Return the components with new ones at these means, as far as maxK allows."""
    room = max(0, training.most_components - components.k)
    if len(means) > room:
        training.warn_capped()
    return training.space.normalised(born(components, shares[:room], means[:room]).components)


def _settled(training: Training, state: State, step: Step) -> PassResult:
    """A pass that shows no more rows that need a cluster of their own."""
    assigner, components = state.assigner, state.components
    for look in range(_MOST_LOOKS):
        if training.settings.max_radius is None:
            extras = FarRows.around(components, 1), StrayRows.around(training, components)
            result = assigner.assign(training, components, step, extras)
            shares, means = subjects_in_pool(training, components, result.observed(FarRows))
        else:
            extra = UncoveredRows.of(training, look)
            result = assigner.assign(training, components, step, (extra,))
            means = extra.new_centres(components, result)
            shares = np.full(len(means), 1 / result.rows)
        grown = _grown(training, components, shares, means)
        if grown.k == components.k:
            return result
        components = grown
    warnings.warn("some rows are still far from every cluster; update again", stacklevel=2)
    return result


def _joined(
    training: Training, old: Components, weight_seen: float, moments: Moments, stays: Array
) -> Components:
    """Old clusters keep their shapes, and move by the new rows' share of all that they have had."""
    met, census, masses = moments.reference, training.census, moments.counts.copy()
    weight = masses.sum() or weight_seen  # without the strays, which may be all of the rows
    rows = np.maximum(masses * census.distinct / weight, 1)
    own = moments.estimated(rows, training.floor, max(met.rows_needed, _SHAPE_ROWS))
    masses = np.maximum(masses, 1e-9 * weight / census.rows)
    masses[: old.k] += weight_seen * old.weights
    pulls = np.where(stays, 0, moments.counts[: old.k] / masses[: old.k])
    means = met.means.copy() if training.settings.max_radius else own.means.astype(np.float64)
    means[: old.k] = old.means + pulls[:, None] * (own.means[: old.k] - old.means)
    covariances = met.covariances.copy()
    if not old.shares_variance:
        covariances[old.k :] = own.covariances[old.k :]
    return replace(met, weights=masses / masses.sum(), means=means, covariances=covariances)


def _distances(earlier: Fitted, later: Fitted) -> Array:
    before = earlier.components.means
    squares = squared_norms(later.components.means[: len(before)] - before)
    return squares / 2 if earlier.space.cosine else np.sqrt(squares)


def _warn_of_sizes(settings: Settings, totals: Totals, masses: Array) -> None:
    ratio = masses.max() / (masses.mean() or 1)
    if settings.max_size_ratio and ratio > PROMISED * settings.max_size_ratio:
        warnings.warn(
            f"an update keeps the prices that bound the sizes, and among these {totals.rows:,} "
            f"rows the largest cluster has {ratio:.3g} times the mean; fit again to hold the bound",
            stacklevel=2,
        )
