"""The mixture on embeddings."""

import warnings
from itertools import chain
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture

from benchmarks.harness import TEN, Bench, mixture, table
from benchmarks.inference import fit_here, labelled_texts
from sparklsh import LSHGaussianMixture, LSHKMeans

_HELD_OUT = 4000


def _compare(
    bench: Bench,
    name: str,
    rows: Any,
    k: int,
    fits: list[dict[str, Any]],
    release: str | None = None,
) -> list[tuple]:
    training, held_out = (
        bench.stored(name, rows[:-_HELD_OUT]),
        bench.stored("held", rows[-_HELD_OUT:]),
    )
    common = {"k": k, "maxIter": 3}
    runs = (mixture(training, common | fit, held_out=held_out) for fit in fits)
    return [
        (
            f"{release or ''} {fit}",
            f["seconds"],
            f["idle"],
            f["worker"],
            f["summary"]["seconds"],
            f["history"][-1]["candidates"],
            f["held_out"],
            f["held_out_listed"],
        )
        for fit, f in zip(fits, bench.runs(*runs, release=release), strict=True)
    ]


_HEADER = (
    "fit, seconds, with no job running, worker MiB, summary seconds, scored a row, "
    "held-out nats a row, the same by transform"
)
_DIAG, _LOW, _FULL = ({"covarianceType": name} for name in ("diag", "lowrank", "full"))


def mixture_passages(bench: Bench) -> None:
    found = (
        _compare(bench, "passages", bench.passages, 8192, [_DIAG, _LOW], release)
        for release in bench.releases
    )
    table(_HEADER, chain.from_iterable(found))


def mixture_exact(bench: Bench) -> None:
    """At a size where exact is affordable, with as many rows a component."""
    fits = [fit | {"sampler": name} for fit in (_DIAG, _LOW) for name in ("signs", "exact")]
    table(_HEADER, _compare(bench, "passages", bench.passages[:70_000], 512, fits))


def mixture_phrases(bench: Bench) -> None:
    rows, release = bench.phrases, bench.options.release
    found = _compare(bench, "phrases", rows, 256, [_DIAG, _LOW, _FULL])
    table(
        _HEADER,
        found + (_compare(bench, "phrases", rows, 256, [_FULL], release) if release else []),
    )


def mixture_patches(bench: Bench) -> None:
    run = mixture(bench.folder("patches"), {"k": 256} | TEN, start_rows=256)
    found = {release: bench.runs(run, release=release)[0] for release in bench.releases}
    table(
        "release, seconds, summary seconds, nats a row",
        (
            (r or "this", f["seconds"], f["summary"]["seconds"], f["objective"])
            for r, f in found.items()
        ),
    )


def unusual(bench: Bench) -> None:
    """How well a score tells 30 classes that the fit never saw from held-out rows of the others."""
    rows, truth = next(each[1:] for each in labelled_texts(bench) if each[0] == "clinc150")
    rng, k = np.random.default_rng(0), truth.max() + 1 - 30
    unseen = np.isin(truth, rng.permutation(truth.max() + 1)[:30])
    tested = unseen | (rng.random(len(rows)) < 0.2)
    training, scores = rows[~tested], {}
    for family in ("lowrank", "diag"):
        fitted = fit_here(LSHGaussianMixture(k=k, covarianceType=family, maxIter=10), training)[0]
        scores[f"{family}, log density"] = -fitted.assign(rows[tested], "best")[1]
    scores["k-means, distance"] = fit_here(LSHKMeans(k=k), training)[0].assign(
        rows[tested], "nearest"
    )[1]
    for family in ("diag", "tied", "full"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its few iterations
            peer = GaussianMixture(
                k, covariance_type=family, reg_covar=1e-4, max_iter=2, random_state=0
            )
            scores[f"scikit-learn, {family}"] = -peer.fit(training).score_samples(rows[tested])
    table("score, AUROC", ((name, roc_auc_score(unseen[tested], s)) for name, s in scores.items()))
