"""What people do with clusters: remove duplicates, bound sizes, and browse a hierarchy."""

from typing import Any

import faiss
import numpy as np
from pyspark.sql import functions as sf

from benchmarks.harness import Bench, table, timed, worker_peak_mib
from sparklsh import LSHDeduplicator, LSHKMeans
from sparklsh.arrays import Array, spans
from sparklsh.search.cells import Cells
from sparklsh.search.ward import ward_linkage

_PROBES = 12_000
_CLUSTER_ROWS = 250
_THRESHOLDS = (0.9, 0.8, 0.95)


def _marked(bench: Bench, name: str, rows: Array, threshold: float) -> tuple[Any, float, float]:
    finder = LSHDeduplicator(minSimilarity=threshold)
    with bench.frame(name, rows, ids=True) as frame:
        pairs, seconds = timed(
            lambda: (
                finder.transform(frame)
                .where(sf.col("duplicateOf").isNotNull())
                .select("id", "duplicateOf")
                .toPandas()
            )
        )
    assert finder.summary is not None
    return pairs, seconds, finder.summary.recall


def dedup(bench: Bench) -> None:
    """Recall is of sampled rows that have a duplicate among the rows before them."""
    rows, rng = bench.passages, np.random.default_rng(1)
    probes = np.sort(rng.choice(len(rows), _PROBES, replace=False))
    index = faiss.IndexFlatIP(rows.shape[1])
    index.add(rows)
    (starts, cosines, others), seconds = timed(index.range_search, rows[probes], min(_THRESHOLDS))
    owners = np.repeat(probes, np.diff(starts).astype(int))
    print(f"faiss, all pairs, scaled: {seconds * len(rows) / _PROBES:.0f} s")
    cells = Cells.train(rows, len(rows) // _CLUSTER_ROWS, True, rng)
    together = cells.homes(rows[owners]) == cells.homes(rows[others])

    def row(threshold: float) -> tuple[Any, ...]:
        pairs, taken, audited = _marked(bench, "passages", rows, threshold)
        ends = pairs.to_numpy(np.int64)
        exact = (
            np.einsum("nd,nd->n", *rows[ends[s].T].astype(float)) for s in spans(len(ends), 1 << 14)
        )
        true = (cosines >= threshold) & (others < owners)
        wanted = np.unique(owners[true])
        within = len(np.unique(owners[true & together])) / len(wanted)
        found = float(np.isin(wanted, ends[:, 0]).mean())
        return (
            threshold,
            taken,
            len(pairs),
            float(min(map(min, exact))),
            len(wanted),
            found,
            audited,
            within,
        )

    header = (
        "cosine, seconds, duplicates, least cosine, sampled, recall, own audit, within clusters"
    )
    table(header, map(row, _THRESHOLDS))


def dedup_growth(bench: Bench) -> None:
    """Run it first: the workers' peak covers everything that they have done."""
    rows = bench.passages[:1_000_000]
    copies = np.vstack([rows, np.tile(rows[7], (200_000, 1))])
    cases = ("100,000", rows[:100_000]), ("1M", rows), ("1M and 200,000 copies", copies)
    table(
        "rows, seconds, worker MiB",
        ((name, _marked(bench, "growth", part, 0.9)[1], worker_peak_mib()) for name, part in cases),
    )


def bounded(bench: Bench) -> None:
    def compare(name: str, k: int) -> Any:
        with bench.frame(name, getattr(bench, name)) as frame:
            for ratio in (None, 1.5):
                model, seconds = timed(LSHKMeans(k=k, maxSizeRatio=ratio).fit, frame)
                summary = model.summary
                sizes = model.transform(frame).groupBy("prediction").count()
                largest = sizes.agg(sf.max("count")).first()[0] * k / summary.rows
                yield name, k, ratio, seconds, largest, summary.trainingCost / summary.rows

    header = "rows, k, maxSizeRatio, seconds, largest over mean, cost a row"
    table(header, (*compare("phrases", 512), *compare("passages", 4096)))


def hierarchy(bench: Bench) -> None:
    centres = bench.passages[:50_000].astype(float)
    table("k, seconds", [(len(centres), timed(ward_linkage, centres, np.ones(len(centres)))[1])])
