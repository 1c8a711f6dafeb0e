"""Random projection and co-clustering."""

import contextlib
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import SpectralCoclustering
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from benchmarks import workloads
from benchmarks.harness import Bench, session, table, timed, worker_peak_mib
from sparklsh import LSHCoClustering
from sparklsh.arrays import Array
from sparklsh.cli.main import main
from sparklsh.coclustering.graph import MemoryGraph
from sparklsh.coclustering.passes import count_blocks


def _fit(source: Path, output: Path, *flags: str) -> tuple[dict[str, Any], float]:
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        status, seconds = timed(
            main,
            [
                "fit",
                str(source),
                "--output",
                str(output),
                "--overwrite",
                "--algorithm",
                "kmeans",
                *flags,
            ],
        )
    if status:
        raise SystemExit(said.getvalue())
    return json.loads((output / "summary.json").read_text()), seconds


def projection(bench: Bench) -> None:
    """Run it first or alone: the workers' peak covers everything that they have done."""
    session()
    rng, output, lines = np.random.default_rng(0), bench.scratch / "out", []
    topics = rng.choice(270_000, (10, 300), replace=False)
    for row in range(2000):
        words = np.union1d(rng.choice(topics[row % 10], 60), rng.choice(270_000, 60))
        lines.append(f"{row % 10} " + " ".join(f"{word + 1}:1" for word in words))
    (bench.scratch / "wide.libsvm").write_text("\n".join([lines[0] + " 270000:1", *lines[1:]]))
    summary, seconds = _fit(bench.scratch / "wide.libsvm", output, "--k", "10", "--project")
    found = pd.read_parquet(output / "assignments", columns=["label", "prediction"])
    table(
        "dimensions, distortion, ARI, worker MiB, seconds",
        [
            (
                summary["dimension"],
                summary["distortion"],
                adjusted_rand_score(found.label, found.prediction),
                worker_peak_mib(),
                seconds,
            )
        ],
    )
    source = bench.stored("images", workloads.images(bench.options.images))
    runs = [_fit(source, output, "--k", "100", *flags) for flags in ((), ("--project",))]
    table(
        "dimensions, cost a row in the original space, seconds",
        ((s["dimension"], s["training_cost"] / s["rows"], t) for s, t in runs),
    )


def _purity(labels: Array, truth: Array) -> float:
    return float(pd.crosstab(labels, truth).max(axis=1).sum() / len(truth))


def _facts(model: Any) -> tuple[Any, float, Array]:
    labels = model.rowClusters.toPandas().sort_values("id").cluster.to_numpy()
    return model.summary.blockEdges.shape, model.summary.descriptionLength, labels


def coclustering(bench: Bench) -> None:
    """--data holds bipartite/NAME.edges.csv.gz (row, col) and NAME.labels.csv.gz (row, label)."""
    rng = np.random.default_rng(0)

    def fitted(rows: Array, columns: Array, **counts: int) -> tuple[Any, float]:
        path = bench.scratch / f"edges-{len(rows)}.parquet"
        pd.DataFrame({"row": rows, "col": columns}).to_parquet(path)
        return timed(LSHCoClustering(**counts).fit, session().read.parquet(str(path)))

    def compare(path: Path) -> Any:
        edges, classes = (
            pd.read_csv(path).sample(frac=1, random_state=0),
            pd.read_csv(str(path).replace(".edges.", ".labels.")),
        )
        (rows, ids), (columns, _) = pd.factorize(edges.row), pd.factorize(edges.col)
        truth, (model, _) = classes.set_index("row").label[ids].to_numpy(), fitted(rows, columns)
        peer = SpectralCoclustering(len(set(truth)), random_state=0).fit(
            sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        )
        theirs = count_blocks(
            MemoryGraph(rows, columns),
            *(pd.factorize(labels)[0] for labels in (peer.row_labels_, peer.column_labels_)),
        )
        told = fitted(rows, columns, rowClusters=len(set(truth)), colClusters=len(set(truth)))[0]
        for system, shape, bits, labels in (
            ("sparklsh", *_facts(model)),
            ("sparklsh, told k", *_facts(told)),
            ("spectral, told k", theirs.edges.shape, theirs.bits(), theirs.own),
        ):
            yield (
                path.name.split(".")[0],
                system,
                "{} x {}".format(*shape),
                f"{bits:,.0f}",
                _purity(labels, truth),
                normalized_mutual_info_score(truth, labels),
            )

    paths = sorted(bench.options.data.glob("bipartite/*.edges.csv*"))
    table(
        "set, system, clusters, bits, purity, NMI", (row for path in paths for row in compare(path))
    )

    def planted(count: int) -> tuple[Any, ...]:
        """40 edges a row; four in five join a row to a column of its own one of ten groups."""
        rows, width = rng.integers(0, count // 40, count), count // 800
        groups = np.where(rng.random(count) < 0.8, rows % 10, rng.integers(0, 10, count))
        model, seconds = fitted(rows, 10 * rng.integers(0, width, count) + groups)
        return f"{count:,}", "{} x {}".format(*model.summary.blockEdges.shape), seconds

    table("edges, clusters found, seconds", map(planted, (200_000, 2_000_000)))
