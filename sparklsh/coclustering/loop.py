"""The co-clustering loop: merge and reassign each side in turn while the description shortens."""

import time
import warnings

import numpy as np

from sparklsh import progress
from sparklsh.coclustering import passes
from sparklsh.coclustering.graph import Graph
from sparklsh.coclustering.merging import group_nodes, merge_by_bits, merge_by_information
from sparklsh.coclustering.partition import Partition
from sparklsh.options import MOST_COCLUSTERS
from sparklsh.search.hashing.content import generator

Counts = tuple[int | None, int | None]  # the numbers of row and column clusters, where given
History = list[dict[str, float]]

# The first groups are noisy, so the first rounds only reassign. Merging at once describes some
# document-term matrices a little worse (0.2% more bits).
_OPENING_ROUNDS = 2
_SETTLED_GAIN = 2e-4  # a round that saves a smaller share of the bits has made no progress
_SETTLED_MOVES = 0.002  # nor has a pass that moves a smaller share of the nodes
_SETTLING_PASSES = 8  # after so many passes at a given count, few nodes still move


def cocluster(
    graph: Graph, seed: int, max_iter: int, counts: Counts = (None, None)
) -> tuple[Partition, History]:
    """Return the partition as the rows see it, largest clusters first, and each round's record."""
    rng = generator(seed, "cocluster")
    partition = _first_groups(graph, counts, seed, rng)
    partition, history = _shorten(graph, partition, counts, max_iter, rng)
    if max_iter > _OPENING_ROUNDS and counts == (None, None):
        partition = min(partition, _one_block(partition), key=Partition.bits)
    for side, count in enumerate(counts):
        if count is not None:
            partition = _reduce_to(count, graph, side, partition)
        partition = partition.flipped()
    return partition.largest_first().flipped().largest_first().flipped(), history


def _first_groups(graph: Graph, counts: Counts, seed: int, rng: np.random.Generator) -> Partition:
    labels = []
    for side, nodes in enumerate(graph.shape):
        most = min(MOST_COCLUSTERS, max(32, int(3 * nodes**0.5), 2 * (counts[side] or 0)))
        labels.append(group_nodes(passes.signatures(graph, side, seed), most, rng))
    return passes.count_blocks(graph, *labels)


def _shorten(
    graph: Graph, partition: Partition, counts: Counts, max_iter: int, rng: np.random.Generator
) -> tuple[Partition, History]:
    """Merge and reassign each side in turn, until a round makes no progress."""
    history: History = []
    for iteration in range(1, max_iter + 1):
        began = time.perf_counter()
        before = partition
        merges = iteration > _OPENING_ROUNDS
        for side, count in enumerate(counts):
            fewest = count or 1
            if merges:
                partition = merge_by_bits(partition, fewest, rng)
            moved = passes.reassign_by_bits(graph, side, partition)
            if moved.k >= min(fewest, partition.k) and moved.bits() < partition.bits():
                partition = moved
            partition = partition.flipped()
        history.append(_log_round(iteration, time.perf_counter() - began, partition))

        has_gained = partition.bits() <= (1 - _SETTLED_GAIN) * before.bits()
        if merges and not has_gained and partition.edges.shape == before.edges.shape:
            break
    return partition, history


def _log_round(iteration: int, seconds: float, partition: Partition) -> dict[str, float]:
    record = {
        "iteration": iteration,
        "seconds": seconds,
        "row_clusters": partition.edges.shape[0],
        "col_clusters": partition.edges.shape[1],
        "description_length": partition.bits(),
    }
    progress.log.info(
        "round %(iteration)3d  %(row_clusters)d x %(col_clusters)d clusters  "
        "%(description_length).0f bits",
        record,
    )
    return record


def _one_block(partition: Partition) -> Partition:
    """Put all nodes together. On a matrix without blocks, merges by pairs can stop too soon."""
    labels = np.zeros_like(partition.own), np.zeros_like(partition.other)
    return Partition(*labels, partition.edges.sum(keepdims=True))


def _reduce_to(count: int, graph: Graph, side: int, partition: Partition) -> Partition:
    """Bring one side down to the number of clusters that the user gave.

    The description length would spend so few clusters on telling busy nodes from quiet ones. So
    these steps keep as much as they can of the mutual information between an edge's two ends.
    """
    while partition.k > count:
        partition = _settle(graph, side, merge_by_information(partition, count), count, 1)
    partition = _settle(graph, side, partition, count, _SETTLING_PASSES)
    if partition.k < count:
        warnings.warn(
            f"{count:,} {('row', 'column')[side]} clusters were asked for, but only "
            f"{partition.k:,} could be told apart",
            stacklevel=3,
        )
    return partition


def _settle(graph: Graph, side: int, partition: Partition, fewest: int, most: int) -> Partition:
    """Reassign nodes for at most `most` passes, but never leave too few clusters."""
    for _ in range(most):
        moved = passes.reassign_by_profile(graph, side, partition)
        if moved.k < min(fewest, partition.k):
            break
        moved_share = np.mean(moved.own != partition.own)
        partition = moved
        if moved_share < _SETTLED_MOVES:
            break
    return partition
