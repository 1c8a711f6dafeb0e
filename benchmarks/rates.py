"""The rates in `sparklsh/costs.py`, measured again on one core."""

from collections.abc import Callable
from timeit import repeat

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench, table
from sparklsh import costs as listed
from sparklsh.assign.decide import decide
from sparklsh.assign.queries import Query
from sparklsh.search.nearest import NearestSearch

_ROWS, _CENTRES = 8192, 1024


def _nanoseconds(work: Callable[[], object]) -> float:
    return 1e9 * min(repeat(work, number=1, repeat=5))


def _pair(dimension: int) -> float:
    rows = np.random.default_rng(0).standard_normal((_ROWS, dimension), np.float32)
    search = NearestSearch(rows[:_CENTRES] / 2)
    return _nanoseconds(lambda: search.find(rows)) / (_ROWS * _CENTRES)


def costs(bench: Bench) -> None:
    rng = np.random.default_rng(0)
    rows, order = rng.standard_normal((_ROWS, 256), np.float32), rng.permutation(_ROWS)
    joint = 30 * rows[:_CENTRES]
    with threadpool_limits(1):
        narrow, wide = _pair(32), _pair(256)
        value = (wide - narrow) / (256 - 32)
        deciding = _nanoseconds(lambda: decide(joint.copy(), Query(rows[:256], "best")))
        measured = {
            "PRODUCT_VALUE": value,
            "PRODUCT_PAIR": narrow - 32 * value,
            "EXPONENTIAL": deciding / joint.size,
            "SORTED_VALUE": _nanoseconds(lambda: rows.take(order, axis=0)) / rows.size,
        }
    table(
        "rate, listed, measured",
        ((name, getattr(listed, name), rate) for name, rate in measured.items()),
    )
