import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparklsh.arrays import match_pairs


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(10, 19), st.floats(0, 1)), min_size=1))
def test_matching_equals_the_greedy_loop(edges):
    taken, expected = set(), []
    for place in sorted(range(len(edges)), key=lambda i: edges[i][2]):
        if not taken & set(edges[place][:2]):
            taken |= set(edges[place][:2])
            expected.append(place)
    assert sorted(match_pairs(*map(np.array, zip(*edges, strict=True)))) == sorted(expected)
