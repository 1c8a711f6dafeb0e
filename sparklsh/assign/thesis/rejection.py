"""Rejection sampling from overestimates of the joint density (thesis section 3.1)."""

import numpy as np

from sparklsh.arrays import Array, with_ones
from sparklsh.assign.decide import pick
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import NEW, Assignment, Query
from sparklsh.model.families import Components
from sparklsh.search.hashing.content import uniforms

_MAX_ROUNDS = 24  # a row that is still rejected is drawn exactly sooner


def sample_by_rejection(components: Components, query: Query, estimates: Array) -> Assignment:
    """Propose from (k, n) `estimates` of the log joint, and accept with exact / estimate.

    A rejected estimate becomes exact, so nothing is rejected twice. The draw follows the posterior
    wherever no estimate is too low. `log_density` holds the drawn component's log joint, a lower
    bound on the row's density.
    """
    assert query.draws is not None
    count = len(query.rows)
    result = Assignment(np.full(count, NEW), np.zeros(count), counts={"biased": 0})
    assert result.log_density is not None
    waiting, padded = np.arange(count), with_ones(query.rows)
    for attempt in range(1, _MAX_ROUNDS + 1):
        proposal = estimates if attempt == 1 else estimates.take(waiting, axis=1)
        if query.log_new is not None:
            proposal = np.vstack([proposal, query.log_new[waiting].astype(proposal.dtype)])
        odds = proposal - proposal.max(axis=0)
        np.exp(np.maximum(odds, -60, out=odds), out=odds)
        members = pick(odds, uniforms(query.draws[waiting], 2 * attempt))
        existing = members < components.k
        waiting, members = waiting[existing], members[existing]
        estimate = estimates[members, waiting]
        exact = components.pair_log_joint(padded, members, waiting)
        result.counts["biased"] += float(-np.expm1(np.minimum(estimate - exact, 0)).sum())
        accepted = np.log(uniforms(query.draws[waiting], 2 * attempt + 1)) < exact - estimate
        result.labels[waiting[accepted]] = members[accepted]
        result.log_density[waiting[accepted]] = exact[accepted]
        estimates[members, waiting] = exact
        waiting = waiting[~accepted]
        if not len(waiting):
            break
    finish_exactly(components, query, result, waiting)
    return result


def finish_exactly(
    components: Components, query: Query, result: Assignment, waiting: Array
) -> None:
    """Draw for the rows that ran out of retries, and score those that opened a component."""
    assert result.log_density is not None
    result.counts["fallback"] = len(waiting)
    unscored = np.flatnonzero(result.labels == NEW)
    if len(unscored):
        exact = ExactSampler(components).assign(query.take(unscored))
        result.log_density[unscored] = exact.log_density
        result.labels[waiting] = exact.labels[np.searchsorted(unscored, waiting)]
