"""The communities of a border graph, from coarse to fine, by Traag and others' Leiden algorithm."""

import random
import threading
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.errors import InputError

_RESOLUTIONS = 2 ** np.arange(-5, 9, 1 / 3)  # each gives about a tenth more communities
_LINKS_A_STRIDE = 100_000  # a graph of several times as many tries only every so many resolutions
_LEAST_NODES = 2.5  # a community, on average; below, they are little more than the nodes

_generator_lock = threading.Lock()  # igraph has one source of randomness for the whole process


def communities(links: sparse.csr_matrix, seed: int) -> Iterator[Array]:
    """Each node's community, at each resolution that gives more of them than the last."""
    try:
        import igraph  # only the driver needs it
    except ImportError:
        raise InputError("inferring k needs igraph on the driver; install it, or set k") from None
    upper = sparse.triu(links, format="coo")
    graph = igraph.Graph(links.shape[0], np.column_stack([upper.row, upper.col]).tolist())
    graph.es["weight"] = (upper.data / upper.data.mean()).tolist()
    most = 1
    for resolution in _RESOLUTIONS[:: 1 + upper.nnz // _LINKS_A_STRIDE]:
        with _generator_lock:
            igraph.set_random_number_generator(random.Random(seed))
            try:
                found = graph.community_leiden("modularity", "weight", float(resolution))
            finally:
                igraph.set_random_number_generator(random)
        if _LEAST_NODES * len(found) > links.shape[0]:
            return
        if len(found) > most:
            most = len(found)
            yield np.array(found.membership)
