"""Near duplicates: growth with the rows, a reference table, and the plans for larger tables."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from benchmarks.harness import Bench, table
from sparklsh.arrays import Array
from sparklsh.pairs.routed import RowCells
from sparklsh.pairs.routing import EVERY_CELL, Router, cell_count, partners_at_cosine, shard_count

_PROBES = 3000
_HEADER = "rows, cosine, seconds, shuffle over the vectors, worker MiB, duplicates, sampled, recall"


def _batches(path: Path | str) -> Iterable[tuple[Array, Array]]:
    folder, name = Path(path).parent, Path(path).name
    files = sorted(Path(path).glob("*.parquet") if Path(path).is_dir() else folder.glob(name))
    for batch in ds.dataset(files).to_batches(batch_size=4096):
        yield batch["id"].to_numpy(), batch["features"].flatten().to_numpy().reshape(len(batch), -1)


def _recall(run: dict[str, Any], rows: int, probes: int) -> tuple[int, float]:
    """How many sampled rows repeat a kept row by exact search, and the share marked."""
    marked = pd.read_parquet(run["pairs"]).id
    stride = max(1, rows // probes)
    sampled = [
        (ids[ids % stride == 0], part[ids % stride == 0]) for ids, part in _batches(run["input"])
    ]
    ids, sample = map(np.concatenate, zip(*sampled, strict=True))
    has_one = np.zeros(len(ids), bool)
    for others, part in _batches(run.get("reference", run["input"])):
        open_ = np.flatnonzero(~has_one & ((ids > others.min()) | ("reference" in run)))
        close = sample[open_] @ part.T >= run["params"]["minSimilarity"]
        if "reference" not in run:
            close &= (others < ids[open_, None]) & ~pd.Index(others).isin(marked)
        has_one[open_] = close.any(axis=1)
    return int(has_one.sum()), float(np.isin(ids[has_one], marked).mean())


def _measured(bench: Bench, runs: list[dict[str, Any]], release: str | None = None) -> list[tuple]:
    runs = [run | {"pairs": bench.scratch / f"pairs-{n}"} for n, run in enumerate(runs)]
    return [
        (
            f"{release or ''} {facts['rows']:,}",
            run["params"]["minSimilarity"],
            facts["seconds"],
            facts["shuffle"] * 2**20 / (run.get("larger_side", facts["rows"]) * 256 * 4),
            facts["worker"],
            facts["duplicates"],
            *_recall(run, facts["rows"], run.get("probes", _PROBES)),
        )
        for run, facts in zip(runs, bench.runs(*runs, release=release), strict=True)
    ]


def _run(rows: Path, cosine: float, **more: Any) -> dict[str, Any]:
    return {"stage": "LSHDeduplicator", "input": rows, "params": {"minSimilarity": cosine}} | more


def dedup(bench: Bench) -> None:
    runs = [_run(bench.folder("passages"), cosine, probes=8000) for cosine in (0.9, 0.8)]
    release = bench.options.release
    table(_HEADER, _measured(bench, runs) + (_measured(bench, runs, release) if release else []))


def dedup_growth(bench: Bench) -> None:
    """From Parquet, not cached."""
    an_eighth = f"0[0-{bench.options.windows // 1_000_000 - 1}]"
    sizes = ("00", 0.85), ("0[0-7]", 0.85), (an_eighth, 0.9), ("*", 0.9)
    runs = [
        _run(bench.windows(bench.options.windows) / f"{files}.parquet", cosine, cached=False)
        for files, cosine in sizes
    ]
    table(_HEADER, _measured(bench, runs))


def dedup_match(bench: Bench) -> None:
    many, few = (
        bench.stored("match", part)
        for part in (bench.passages[:1_000_000], bench.passages[-10_000:])
    )
    runs = [
        _run(many, 0.9),
        _run(few, 0.9, reference=many, larger_side=1_000_000),
        _run(many, 0.9, reference=few, probes=200_000),
    ]
    table(_HEADER, _measured(bench, runs))


def dedup_plans(bench: Bench) -> None:
    """Routers for larger tables, trained on passages, for pairs at just the threshold of 0.9."""
    rng, rows = np.random.default_rng(0), bench.passages
    tried = rows[:5000]
    partners = partners_at_cosine(tried, rows[5000:10_000], 0.9)

    def planned(count: int, dimension: int) -> tuple:
        cells, shards = cell_count(count, dimension), shard_count(count, dimension)
        router = Router.train(rows[10_000 : 10_000 + max(131_072, 4 * cells)], cells, shards, rng)
        reach = np.quantile(router.least_reach(tried, partners), 0.99, method="higher")
        homes = replace(router, reach=min(float(reach), EVERY_CELL)).cells(tried)
        visits = RowCells.of(homes).by_shard(router.shard_of_cell)
        copies = sum(len(picks) for _, picks, _ in visits) / len(tried)
        return (
            f"{count:,} x {dimension}",
            cells,
            shards,
            np.count_nonzero(homes >= 0) / len(tried),
            copies,
            copies * count * (4 * dimension + 128) / 1e9,
        )

    sizes = (10**6, 256), (10**8, 384), (10**9, 768)
    table(
        "table, cells, shards, cells a row, copies, shuffled GB", (planned(*size) for size in sizes)
    )
