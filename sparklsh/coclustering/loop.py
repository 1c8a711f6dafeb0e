"""The co-clustering loop: merge and reassign each side in turn while the description shortens."""

import logging
import time
import warnings

import numpy as np

from sparklsh.coclustering import passes
from sparklsh.coclustering.counts import reduced
from sparklsh.coclustering.graph import Graph
from sparklsh.coclustering.length import Partition
from sparklsh.coclustering.merging import group_nodes, merge_clusters
from sparklsh.search.hashing.content import generator

log = logging.getLogger("sparklsh")

MAX_CLUSTERS = 512  # a side; the blocks, which every task holds, go as its square
_OPENING_ROUNDS = 2  # without merges: the first groups are too noisy to judge them by
_SETTLED = 2e-4  # relative gain of a round


def cocluster(
    graph: Graph, seed: int, max_iter: int, counts: tuple[int | None, int | None] = (None, None)
) -> tuple[Partition, list[dict[str, float]]]:
    """The partition as seen from the rows, largest clusters first, and a record of each round."""
    rng = generator(seed, "cocluster")
    rows, columns = (
        group_nodes(
            passes.signatures(graph, side, seed),
            min(MAX_CLUSTERS, max(32, int(3 * size**0.5), 2 * (counts[side] or 0))),
            rng,
        )
        for side, size in enumerate(graph.shape)
    )
    partition, history = passes.count_blocks(graph, rows, columns), []
    leave_out = True
    for iteration in range(1, max_iter + 1):
        began, before = time.perf_counter(), partition
        for side in (0, 1):
            if iteration > _OPENING_ROUNDS:
                partition = merge_clusters(partition, counts[side] or 1, rng)
            moved = passes.reassign(graph, side, partition, leave_out=leave_out)
            enough = len(moved.edges) >= min(counts[side] or 1, len(partition.edges))
            partition = (
                moved if enough and moved.bits() < partition.bits() else partition
            ).flipped()
        record = {
            "iteration": iteration,
            "seconds": time.perf_counter() - began,
            "row_clusters": partition.edges.shape[0],
            "col_clusters": partition.edges.shape[1],
            "description_length": partition.bits(),
        }
        history.append(record)
        log.info(
            "round %(iteration)3d  %(row_clusters)d x %(col_clusters)d clusters  "
            "%(description_length).0f bits",
            record,
        )
        settled = (
            partition.bits() > (1 - _SETTLED) * before.bits()
            and partition.edges.shape == before.edges.shape
        )
        if settled and iteration > _OPENING_ROUNDS:
            if not leave_out:
                break
            leave_out = False
    if max_iter > _OPENING_ROUNDS and counts == (None, None):
        # Merges by pairs can stop short of this.
        nodes = np.zeros_like(partition.own), np.zeros_like(partition.other)
        one_block = Partition(*nodes, partition.edges.sum(keepdims=True))
        partition = min(partition, one_block, key=Partition.bits)
    for side, count in enumerate(counts):
        if count is not None:
            partition = reduced(graph, side, partition, count)
            if len(partition.edges) < count:
                warnings.warn(
                    f"{count:,} {('row', 'column')[side]} clusters were asked for, but only "
                    f"{len(partition.edges):,} could be told apart",
                    stacklevel=2,
                )
        partition = partition.flipped()
    return _largest_first(_largest_first(partition).flipped()).flipped(), history


def _largest_first(partition: Partition) -> Partition:
    order = np.argsort(-np.bincount(partition.own), kind="stable")
    return Partition(np.argsort(order)[partition.own], partition.other, partition.edges[order])
