"""Bottom-up merges: among MinHash candidates at first, and hyperplane candidates later."""

import numpy as np

from sparklsh.arrays import Array, match_pairs, spans
from sparklsh.coclustering.length import Partition
from sparklsh.search.hashing.banding import Banding
from sparklsh.search.signs import collision_probability, random_normals

_JACCARD_THRESHOLDS = (0.8, 0.5, 0.3, 0.15, 0.0)  # the surest merges go first
_COSINE_THRESHOLDS = (0.9, 0.7, 0.4, 0.0)  # likewise
_HYPERPLANES = 128  # enough for bands at each of those
_ALL_PAIRS_UP_TO = 64  # clusters, among which hashing saves nothing
_MERGED_SHARE = 0.15  # of the clusters in one round, so that reassignment can keep up
_MAX_CANDIDATES = 1 << 24  # pairs, which bounds the driver's memory


def group_nodes(signatures: Array, most: int, rng: np.random.Generator) -> Array:
    """Labels for at most `most` groups of nodes with similar neighbours.

    At this size every block costs more to describe than its edges do, so any such merge
    shortens the description; MinHash decides which.
    """
    labels, hashes = np.arange(len(signatures)), signatures.shape[1]
    for threshold in _JACCARD_THRESHOLDS:
        banding = Banding.for_threshold(threshold, hashes)
        while (count := len(signatures)) > most:
            affordable = Banding(min(banding.bands, max(4, _MAX_CANDIDATES // count)), banding.rows)
            first, second = affordable.candidates(signatures, 1, rng)
            agreement = np.empty(len(first))
            for span in spans(len(first), 1 << 14):
                agreement[span] = (signatures[first[span]] == signatures[second[span]]).mean(axis=1)
            close = np.flatnonzero(agreement >= threshold)
            # Jitter breaks the many ties, which would make the matching take many rounds.
            jitter = rng.random(len(close)) / hashes
            chosen = close[match_pairs(first[close], second[close], jitter - agreement[close])][
                : count - most
            ]
            kept, gone = first[chosen], second[chosen]
            signatures[kept] = np.minimum(signatures[kept], signatures[gone])
            alive = np.ones(count, bool)
            alive[gone] = False
            numbers = np.cumsum(alive) - 1
            numbers[gone] = numbers[kept]
            labels, signatures = numbers[labels], signatures[alive]
            if len(chosen) < (0.1 if threshold else 0.005) * count:
                break
    # What shares no neighbour with anything is pooled; reassignment finds it a place.
    by_size = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return np.minimum(by_size, most - 1)[labels].astype(np.int32)


def merge_clusters(partition: Partition, fewest: int, rng: np.random.Generator) -> Partition:
    """A round of the merges that save the most bits; the bands loosen until there are enough."""
    count = len(partition.edges)
    wanted = min(max(1, int(_MERGED_SHARE * count)), count - fewest)
    if wanted < 1:
        return partition
    own, other = partition.sizes()
    # Square roots make the noise of a count the same size in sparse and dense blocks.
    profiles = np.sqrt(partition.edges / own[:, None])
    signatures = (
        ((profiles - profiles.mean(axis=0)) @ random_normals(len(other), rng)[:, :_HYPERPLANES]) > 0
    ).astype(np.int8)
    for cosine in _COSINE_THRESHOLDS:
        if cosine == 0 and count <= _ALL_PAIRS_UP_TO:
            first, second = np.triu_indices(count, 1)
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
