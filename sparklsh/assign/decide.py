"""Turn log joints into what a query's mode asks for: best labels, draws or responsibilities."""

import numpy as np
from scipy.special import expit

from sparklsh.arrays import Array, order_by, spans
from sparklsh.assign.queries import NEW, Assignment, Query, Responsibilities
from sparklsh.search.hashing.content import uniforms

_NEGLIGIBLE_NATS = -60.0  # exp of less is denormal in float32, and slow
# A sparse posterior leaves out smaller ones.
_LEAST_RESPONSIBILITY = {"float32": 1e-4, "float64": 1e-9}


def negligible_nats(dtype: np.dtype) -> float:
    """Return how far below its row's best a pair may be left out of a sparse posterior."""
    return -float(np.log(_LEAST_RESPONSIBILITY[dtype.name]))


def decide(log_joint: Array, query: Query) -> Assignment:
    """Answer from the dense (m, n) log joints of m components, which are overwritten."""
    peak = log_joint.max(axis=0)
    log_joint -= peak
    if query.mode != "sample":
        labels = _first_true(log_joint == 0)
    odds = np.exp(np.maximum(log_joint, _NEGLIGIBLE_NATS, out=log_joint), out=log_joint)
    total = odds.sum(axis=0)
    if query.mode == "sample":
        labels = pick(odds, _quantiles(query))
    result = Assignment(labels, peak + np.log(total, dtype=np.float64), usage=odds @ (1 / total))
    if query.mode == "soft":
        kept = np.flatnonzero(odds >= _LEAST_RESPONSIBILITY[query.rows.dtype.name])
        members, rows = np.divmod(kept, odds.shape[1])
        values = odds.reshape(-1)[kept].astype(np.float64)
        result.responsibilities = _normalised(rows, members, values)
    return _draw_new(result, query)


def decide_sparse(rows: Array, members: Array, log_joint: Array, query: Query) -> Assignment:
    """Answer from (row, component) pairs, at least one a row. Other pairs count as impossible."""
    log_joint = log_joint.astype(np.float64)
    peak = np.full(len(query.rows), -np.inf)
    np.maximum.at(peak, rows, log_joint)
    order = order_by(members)  # sort by row, and then by component
    order = order[order_by(rows[order])]
    rows, members = rows[order], members[order].astype(np.intp)
    odds = np.exp(log_joint[order] - peak[rows])
    total = np.bincount(rows, odds)
    if query.mode == "sample":
        ends = np.cumsum(total)
        chosen = np.searchsorted(np.cumsum(odds), ends - (1 - _quantiles(query)) * total)
        last = np.cumsum(np.bincount(rows)) - 1
        labels = members[np.clip(chosen, np.append(0, last[:-1] + 1), last)]
    else:
        labels = np.empty(len(total), np.intp)
        tops = np.flatnonzero(odds == 1)[::-1]  # backwards, so that the lowest label wins a tie
        labels[rows[tops]] = members[tops]
    responsibilities = None
    if query.mode == "soft":
        kept = np.flatnonzero(odds >= _LEAST_RESPONSIBILITY[query.rows.dtype.name])
        responsibilities = _normalised(rows[kept], members[kept], odds[kept])
    return _draw_new(Assignment(labels, peak + np.log(total), responsibilities), query)


def _quantiles(query: Query, stream: int = 0) -> Array:
    assert query.draws is not None
    return uniforms(query.draws, stream)


def _normalised(rows: Array, members: Array, odds: Array) -> Responsibilities:
    return Responsibilities(rows, members, odds / np.bincount(rows, odds)[rows])


def _draw_new(result: Assignment, query: Query) -> Assignment:
    """Let each row open a component by chance, if the query allows that."""
    if query.log_new is None:
        return result
    # P(NEW) = new / (new + density)
    result.labels[_quantiles(query, 1) < expit(query.log_new - result.log_density)] = NEW
    if (posterior := result.responsibilities) is not None:
        result.responsibilities = posterior.take(result.labels[posterior.rows] != NEW)
    return result


def pick(odds: Array, quantiles: Array) -> Array:
    """Draw a line from each column of (m, n) odds, by inverting its distribution at a quantile.

    It picks a group and then a member, because a cumulative sum costs far more than a sum.
    """
    count = len(odds)
    columns = np.arange(odds.shape[1])
    size = max(1, int(count**0.5))
    groups = np.stack([odds[span].sum(axis=0) for span in spans(count, size)])
    edges = np.cumsum(groups, axis=0, dtype=np.float64)
    targets = quantiles * edges[-1]
    group = (edges < targets).sum(axis=0)
    targets -= edges[group, columns] - groups[group, columns]
    members = np.minimum(group * size + np.arange(size)[:, None], count - 1)
    within = (np.cumsum(odds[members, columns], axis=0, dtype=np.float64) < targets).sum(axis=0)
    return members[np.minimum(within, size - 1), columns]


def _first_true(mask: Array) -> Array:
    """Return `argmax` down the columns of a sparse mask, without NumPy's transposing copy."""
    members, columns = np.divmod(np.flatnonzero(mask), mask.shape[1])
    first = np.zeros(mask.shape[1], np.intp)
    first[columns[::-1]] = members[::-1]
    return first
