"""Updates a model with new rows, so that each cluster's number keeps its meaning.

New clusters get numbers at the end. An old centre counts as all the rows that it has stood for, so
it moves little; and if it gets few of the new rows, it stays where it is. Stray rows, far outside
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
from sparklsh.fit.choose_k.refining import opened
from sparklsh.fit.fitted import Changes, Fitted, Totals
from sparklsh.fit.kmeans.bounds import PROMISED
from sparklsh.fit.kmeans.dp_means import UncoveredRows
from sparklsh.fit.kmeans.far import FarRows
from sparklsh.fit.state import History, State
from sparklsh.fit.summary import Counts, label_all_rows, summarise
from sparklsh.fit.updating.new_clusters import new_in_far_rows, new_in_sample
from sparklsh.fit.updating.strays import StrayRows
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

_QUIET = 1 / 3  # With less of its usual share, a cluster may have got only the tails of others.
_MOST_PASSES = 20  # Only maxRadius needs more than one or two passes to open all new clusters.
_PRIOR_ROWS = 8  # In a new cluster's covariance, the typical one counts as at least so many rows.
_AUDIT_ERRORS = 3  # By chance, an audit's recall may fall so many standard errors short.
_ROUNDINGS = 4  # Scaling and normalising may shift a centre by so many of its last digits.


def update(
    data: Data, settings: Settings, earlier: Fitted, weight_seen: float
) -> tuple[Fitted, Totals]:
    """Return the model that has also seen these rows. `earlier` has seen `weight_seen` in all."""
    watch = Stopwatch()
    space = _wide_enough(earlier.space, data.census.largest)
    with watch.stage("sampling"):
        size = first_sample_size(settings, data.census.dimension)
        sample = draw_sample(data, size, settings.seed)
    training = Training.of(data, sample, space, settings)
    components = old = space.transform_components(earlier.components)

    if settings.max_radius is None:
        with watch.stage("seeding"):
            components = _grown(training, old, *new_in_sample(training, old, sample))
    assigner = Assigner(
        _KeptIndexPlanner(earlier.index, old.k),
        RecallControl(settings.target_recall),
        Precision.choose(training, components),
    )
    history = History(converged=True)
    state = State(components=components, space=space, assigner=assigner, history=history)

    with watch.stage("iterations"):
        step = Step(1, old.settling_mode)
        result = _assign_until_covered(training, state, step)
        moments = result.moments()
        counts = moments.counts[: old.k]
        is_quiet = counts <= _QUIET * old.weights * counts.sum()
        state.advance(
            training, step, result, _m_step(training, old, weight_seen, moments, is_quiet)
        )
        is_still = is_quiet | _within_rounding(old, state.components, earlier.space)

    with watch.stage("totals"):
        labelled = Counts.of(training, state, label_all_rows(training, state))
        fitted, totals = summarise(training, state, labelled, largest_first=False)
    _warn_of_sizes(settings, totals, moments.counts)
    strays = result.observed(StrayRows)
    changes = Changes(
        is_quiet=is_quiet,
        moved=np.where(is_still, 0, _distances_moved(earlier, fitted)),
        weight_seen=weight_seen + float(moments.counts.sum()),
        rows_stray=0 if strays is None else int(strays.sums[0, 0]),
    )
    # A huge stray row needed float64 for this update, but the model need not keep it.
    space = _wide_enough(earlier.space, np.abs(fitted.components.means).max())
    return replace(fitted, space=space), replace(totals, seconds=watch.seconds, changes=changes)


@dataclass(eq=False)
class _KeptIndexPlanner(Planner):
    """Searches with the old index, since one trained on the new rows would miss quiet clusters."""

    kept: Index | None = None  # None for exact search
    k: int = 0  # how many components the index lists

    def sampler(self, request: Request) -> Sampler:
        if self.kept is None:
            return super().sampler(request)
        self.kept = self.kept.grown(request.narrow, self.k)
        self.k = request.components.k
        return self.kept.sampler(request.components, request.training.space.dtype)

    def review(self, result: PassResult, control: RecallControl, step: Step) -> bool:
        if self.kept is None or "audit" not in result.aggregates:
            return True
        error = (control.allowed / len(result.aggregates["audit"].keys)) ** 0.5
        if 1 - result.audit.recall > control.allowed + _AUDIT_ERRORS * error:
            log.warning("the model's index does not suit the new rows, so it will search exactly")
            self.kept = None
        return self.kept is not None

    def index(self, sampler: Sampler) -> Index | None:
        return self.kept


def _wide_enough(space: Space, largest: float) -> Space:
    """Return the space, in float64 if so large a value would overflow float32."""
    if space.cosine or largest / FLOAT32_REACH < space.scale.min():
        return space
    return replace(space, dtype_name="float64")


def _grown(training: Training, components: Components, shares: Array, means: Array) -> Components:
    """Return the components with new ones at these (m, d) means, as far as maxK allows."""
    room = max(0, training.most_components - components.k)
    if len(means) > room:
        training.warn_capped()
    return training.space.normalised(opened(components, shares[:room], means[:room]).components)


def _assign_until_covered(training: Training, state: State, step: Step) -> PassResult:
    """Run the E step and open clusters, until a pass finds no rows that need a new one."""
    components = state.components
    for number in range(_MOST_PASSES):
        if training.settings.max_radius is None:
            extras = FarRows.around(components, 1), StrayRows.around(training, components)
            result = state.assigner.assign(training, components, step, extras)
            shares, means = new_in_far_rows(training, components, result.observed(FarRows))
        else:
            uncovered = UncoveredRows.of(training, number)
            result = state.assigner.assign(training, components, step, (uncovered,))
            means = uncovered.new_centres(components, result)
            shares = np.full(len(means), 1 / result.rows)
        grown = _grown(training, components, shares, means)
        if grown.k == components.k:
            return result
        components = grown
    warnings.warn("some rows are still far from every cluster; update again", stacklevel=2)
    return result


def _m_step(
    training: Training, old: Components, weight_seen: float, moments: Moments, is_quiet: Array
) -> Components:
    """Fit the new clusters, and move each old one to the mean of all the rows that it has had."""
    current, census, counts = moments.reference, training.census, moments.counts
    weight = counts.sum() or weight_seen  # the strays are not counted, and may be all of the rows
    rows = np.maximum(counts * census.distinct / weight, 1)
    fresh = moments.estimated(rows, training.floor, max(current.rows_needed, _PRIOR_ROWS))
    masses = np.maximum(counts, 1e-9 * weight / census.rows)
    masses[: old.k] += weight_seen * old.weights

    if training.settings.max_radius is None:
        rates = np.where(is_quiet, 0, counts[: old.k] / masses[: old.k])
        means = fresh.means.astype(np.float64)
        means[: old.k] = old.means + rates[:, None] * (fresh.means[: old.k] - old.means)
    else:  # moving a centre could leave a row beyond the radius
        means = np.concatenate([old.means, current.means[old.k :]])
    covariances = current.covariances.copy()
    if not old.shares_variance:
        covariances[old.k :] = fresh.covariances[old.k :]
    return replace(current, weights=masses / masses.sum(), means=means, covariances=covariances)


def _within_rounding(old: Components, later: Components, space: Space) -> Array:
    """Return (old k,) which centres differ by no more than the space's rounding."""
    shifts = squared_norms(later.means[: old.k] - old.means)
    magnitudes = squared_norms(old.means) + old.typical_cost
    return shifts <= (_ROUNDINGS * np.finfo(space.dtype).eps) ** 2 * magnitudes


def _distances_moved(earlier: Fitted, later: Fitted) -> Array:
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
