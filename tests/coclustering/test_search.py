import math

import numpy as np
import pytest
from chispa import assert_df_equality
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score

from sparklsh import LSHCoClustering, LSHCoClusteringModel
from sparklsh.coclustering.graph import MemoryGraph
from sparklsh.coclustering.loop import cocluster
from sparklsh.coclustering.passes import count_blocks


def planted(rows=300, columns=240, seed=0):
    rng = np.random.default_rng(seed)
    row_labels, column_labels = rng.integers(0, 5, rows), rng.integers(0, 4, columns)
    density = np.where(np.vstack([np.eye(4), [1, 1, 0, 0]]), 0.3, 0.02)
    return (
        rng.random((rows, columns)) < density[row_labels][:, column_labels],
        row_labels,
        column_labels,
    )


def naive_bits(matrix, rows, columns):
    bits = 0.0
    for labels in (rows, columns):
        term = math.log2(labels.max() + 1)
        while term > 0:
            bits, term = bits + term, math.log2(term)
        bits += len(labels) * entropy(np.bincount(labels), base=2)
    for i, j in np.ndindex(rows.max() + 1, columns.max() + 1):
        block = matrix[rows == i][:, columns == j]
        bits += math.log2(block.size + 1) + block.size * entropy(
            [block.mean(), 1 - block.mean()], base=2
        )
    return bits


def test_description_length_and_merge_gains_match_the_formula():
    matrix, rows, columns = planted()
    partition = count_blocks(MemoryGraph(*matrix.nonzero()), rows, columns)
    assert partition.bits() == pytest.approx(naive_bits(matrix, rows, columns))
    joined = naive_bits(matrix, rows % 4, columns)
    assert partition.merge_changes(np.array([0]), np.array([4]))[0] == pytest.approx(
        joined - partition.bits()
    )
    assert partition.merged(np.array([0]), np.array([4])).bits() == pytest.approx(joined)


@pytest.mark.parametrize("seed", range(3))
def test_planted_blocks_are_recovered(seed):
    matrix, rows, columns = planted(seed=seed)
    found, history = cocluster(MemoryGraph(*matrix.nonzero()), seed, 100)
    assert found.edges.shape == (5, 4)
    assert (
        min(adjusted_rand_score(rows, found.own), adjusted_rand_score(columns, found.other)) > 0.97
    )
    lengths = [record["description_length"] for record in history]
    assert lengths == sorted(lengths, reverse=True)


@pytest.mark.parametrize(
    "matrix",
    [
        np.ones((1, 1)),
        np.ones((50, 3)),
        np.eye(300),
        np.random.default_rng(0).random((200, 200)) < 0.1,
    ],
)
def test_a_matrix_without_blocks_is_one_block(matrix):
    found, _ = cocluster(MemoryGraph(*matrix.nonzero()), 0, 100)
    assert (
        found.bits()
        <= naive_bits(matrix, np.zeros(len(matrix), int), np.zeros(matrix.shape[1], int)) + 1e-6
    )


@pytest.mark.slow
def test_any_ids_duplicates_and_nulls_through_spark(spark, tmp_path):
    matrix, rows, _ = planted()
    edges = [(f"user {i}", (int(j), "x")) for i, j in zip(*matrix.nonzero(), strict=True)]
    frame = spark.createDataFrame(
        [*edges, *edges[:500], (None, (1, "x"))],
        "`the.user` string, item struct<a: int, b: string>",
    )
    fitter = LSHCoClustering(rowCol="the.user", colCol="item")
    with pytest.raises(ValueError, match=r"'the.user' has invalid rows: 1 row with a null id"):
        fitter.fit(frame)
    model = fitter.setHandleInvalid("skip").fit(frame)
    assert (
        model.summary.blockEdges.shape,
        model.summary.blockEdges.sum(),
        model.summary.edges_skipped,
    ) == ((5, 4), len(edges), 1)
    clusters = dict(model.rowClusters.collect())
    assert adjusted_rand_score(rows, [clusters[f"user {i}"] for i in range(len(rows))]) > 0.97
    model.save(str(tmp_path / "model"))
    loaded = LSHCoClusteringModel.load(str(tmp_path / "model"))
    assert_df_equality(loaded.colClusters, model.colClusters, ignore_row_order=True)
    assert all(row.rowCluster == clusters.get(row[0]) for row in loaded.transform(frame).collect())


@pytest.mark.oldest
@pytest.mark.slow
def test_no_edges_and_too_many_ids_are_refused(spark):
    edges = spark.range(1_200_000).selectExpr("id as row", "id as col")
    with pytest.raises(ValueError, match="no edges"):
        LSHCoClustering().fit(edges.limit(0))
    with pytest.raises(ValueError, match="the driver holds at most 2,000,000"):
        LSHCoClustering().fit(edges)


@pytest.mark.parametrize("counts", [(5, 4), (3, None), (8, 6)])
def test_counts_that_are_given_are_kept(counts):
    matrix, rows, _ = planted()
    partition, _ = cocluster(MemoryGraph(*matrix.nonzero()), 0, 100, counts)
    assert partition.edges.shape == (counts[0], counts[1] or 4)
    assert adjusted_rand_score(rows, partition.own) > (0.97 if counts[0] == 5 else 0.4)
