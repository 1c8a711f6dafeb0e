"""Bottom-up merges on the driver: of nodes into first groups, and then of clusters."""

import numpy as np
from scipy.special import entr

from sparklsh.arrays import Array, match_pairs, spans
from sparklsh.coclustering.partition import Partition
from sparklsh.search.hashing.banding import Banding
from sparklsh.search.signs import collision_probability, random_normals

# Each list of thresholds falls, so that the surest merges are proposed first.
_JACCARD_THRESHOLDS = (0.8, 0.5, 0.3, 0.15, 0.0)
_COSINE_THRESHOLDS = (0.9, 0.7, 0.4, 0.0)
_HYPERPLANES = 128  # enough bits for bands at each of those cosines
_ALL_PAIRS_UP_TO = 64  # among so few clusters, hashing saves nothing
_MERGED_SHARE = 0.15  # a round merges at most this share of the clusters, so that nodes can follow
_MAX_CANDIDATES = 1 << 24  # so many pairs of nodes fit in the driver's memory


def group_nodes(signatures: Array, most: int, rng: np.random.Generator) -> Array:
    """Merge nodes with similar (n, hashes) MinHashes into at most `most` groups, and label them.

    At this size every block costs more to describe than its edges do. So any such merge shortens
    the description, and none needs to be scored.
    """
    labels = np.arange(len(signatures))
    for threshold in _JACCARD_THRESHOLDS:
        while (count := len(signatures)) > most:
            kept, gone = _similar_pairs(signatures, threshold, count - most, rng)
            signatures[kept] = np.minimum(signatures[kept], signatures[gone])  # that of the union
            alive = np.ones(count, bool)
            alive[gone] = False
            numbers = np.cumsum(alive) - 1
            numbers[gone] = numbers[kept]
            labels = numbers[labels]
            signatures = signatures[alive]
            if len(gone) < (0.1 if threshold else 0.005) * count:  # this threshold is used up
                break
    # Groups that share no neighbour with any other are pooled; reassignment finds them a place.
    by_size = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return np.minimum(by_size, most - 1)[labels].astype(np.int32)


def _similar_pairs(
    signatures: Array, threshold: float, most: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return disjoint pairs whose estimated Jaccard similarity reaches the threshold."""
    count, hashes = signatures.shape
    banding = Banding.for_threshold(threshold, hashes)
    banding = Banding(min(banding.bands, max(4, _MAX_CANDIDATES // count)), banding.rows)
    first, second = banding.candidates(signatures, 1, rng)
    jaccard = np.empty(len(first))
    for span in spans(len(first), 1 << 14):
        jaccard[span] = (signatures[first[span]] == signatures[second[span]]).mean(axis=1)
    close = np.flatnonzero(jaccard >= threshold)
    # Jitter breaks the many ties, which would make the matching take many rounds.
    jitter = rng.random(len(close)) / hashes
    chosen = close[match_pairs(first[close], second[close], jitter - jaccard[close])[:most]]
    return first[chosen], second[chosen]


def merge_by_bits(partition: Partition, fewest: int, rng: np.random.Generator) -> Partition:
    """Make a round of the merges that save the most bits, among pairs that SimHash proposes."""
    wanted = _merges_in_a_round(partition.k, fewest)
    if wanted < 1:
        return partition
    own, other = partition.sizes()
    # Square roots make the noise of a count the same size in sparse and dense blocks.
    profiles = np.sqrt(partition.edges / own[:, None])
    normals = random_normals(len(other), rng)[:, :_HYPERPLANES]
    signatures = ((profiles - profiles.mean(axis=0)) @ normals > 0).astype(np.int8)
    for cosine in _COSINE_THRESHOLDS:
        if cosine == 0 and partition.k <= _ALL_PAIRS_UP_TO:
            first, second = np.triu_indices(partition.k, 1)
        else:
            banding = Banding.for_threshold(float(collision_probability(cosine)), _HYPERPLANES)
            first, second = banding.candidates(signatures, 3, rng)
        changes = np.empty(len(first))
        for span in spans(len(first), (1 << 18) // len(other)):
            changes[span] = partition.merge_changes(first[span], second[span])
        helpful = np.flatnonzero(changes < 0)
        chosen = helpful[match_pairs(first[helpful], second[helpful], changes[helpful])]
        if len(chosen) >= 2 * wanted:
            break
    return partition.merged(first[chosen[:wanted]], second[chosen[:wanted]])


def merge_by_information(partition: Partition, fewest: int) -> Partition:
    """Make a round of the merges that lose the least mutual information between the two sides."""
    edges = partition.edges
    first, second = np.triu_indices(partition.k, 1)
    alone = _nats(edges)
    joined = np.concatenate([_nats(own + edges[n + 1 :]) for n, own in enumerate(edges)])
    chosen = match_pairs(first, second, joined - alone[first] - alone[second])
    chosen = chosen[: _merges_in_a_round(partition.k, fewest)]
    return partition.merged(first[chosen], second[chosen])


def _merges_in_a_round(k: int, fewest: int) -> int:
    return min(max(1, int(_MERGED_SHARE * k)), k - fewest)


def _nats(edges: Array) -> Array:
    """Return each cluster's number of edges, times the entropy of where they lead."""
    return entr(edges).sum(axis=-1) - entr(edges.sum(axis=-1))
