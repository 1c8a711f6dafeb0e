"""Run benchmark cases, each printing Markdown tables."""

import argparse
import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.processor import OPENBLAS_KERNELS, instruction_set

CASES = {
    case: module
    for module, cases in {
        "headline": "headline",
        "rates": "costs",
        "quality": "passages hidden patches phrases bounded large_k small_k without_numba",
        "command": "command",
        "link": "link",
        "peers": "against_mllib small_table",
        "own": "seeding samplers",
        "scaling": "cold windows heaps partitions million",
        "mixtures": "mixture_passages mixture_exact mixture_phrases mixture_patches unusual",
        "inference": "tables texts planted",
        "segments": "segments preparing",
        "duplicates": "dedup dedup_growth dedup_match dedup_plans",
        "neighbours": "neighbours neighbours_growth neighbours_faiss neighbours_spark",
        "after": "updates subsets nearest ivf hierarchy",
        "wide": "projection coclustering",
    }.items()
    for case in cases.split()
}
NEED_DATA = {"tables", "texts", "unusual", "coclustering", "updates", "subsets"}
SYSTEMS = (
    "sparklsh",
    "SuperKMeans-f32",
    "SuperKMeans-sq8",
    "SuperKMeans-rabitq",
    "QGKMeans",
    "faiss-e-means",
    "faiss-k-means",
)
# Left over from a user's shell, these would hold a system back.
_LIMITS = ("OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "SPARK_DRIVER_MEMORY")


def hide_numba(folder: Path) -> None:
    """From this process and from Spark's workers, as if it were not installed."""
    (folder / "numba.py").write_text("raise ImportError('hidden by the benchmark')")
    sys.path.insert(0, str(folder))
    os.environ["PYTHONPATH"] = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])


def level_the_field() -> None:
    """Give every system both cores and the same OpenBLAS kernel, before any of them loads."""
    for name in _LIMITS:
        os.environ.pop(name, None)
    if kernel := OPENBLAS_KERNELS.get(instruction_set()):
        os.environ["OPENBLAS_CORETYPE"] = kernel
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument(
        "--data", type=Path, help="the folder of labelled files, for inference and coclustering"
    )
    parser.add_argument("--images", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--dictionaries", type=Path, default=Path("/usr/share/dictd"))
    parser.add_argument(
        "--cache", type=Path, default=Path.home() / ".cache/sparklsh", help="for vectors"
    )
    parser.add_argument("--release", metavar="COMMIT", help="an earlier one, to run beside this")
    parser.add_argument(
        "--windows",
        type=int,
        default=8_000_000,
        choices=range(1_000_000, 8_000_001, 1_000_000),
        metavar="ROWS",
        help="in whole millions, up to 8",
    )
    parser.add_argument(
        "--k", type=int, help="another k for headline, command and the other whole fits of k-means"
    )
    parser.add_argument(
        "--picture",
        type=Path,
        default=Path("headline.png"),
        help="for headline, which keeps its points in a CSV file of the same name",
    )
    parser.add_argument(
        "--systems",
        nargs="*",
        choices=SYSTEMS,
        default=list(SYSTEMS),
        help="those that headline runs, in this order; with none, it only draws",
    )
    parser.add_argument("--seeds", type=int, default=3, help="for inference")
    options = parser.parse_args()
    if options.data is None and NEED_DATA & set(options.cases):
        parser.error("this case needs --data FOLDER")
    options.cache = options.cache.resolve()
    level_the_field()
    with tempfile.TemporaryDirectory() as scratch:
        if "without_numba" in options.cases:
            hide_numba(Path(scratch))
        bench = import_module("benchmarks.harness").Bench(Path(scratch), options)
        for case in options.cases:
            print(f"\n## {case} ({instruction_set()})", flush=True)
            getattr(import_module(f"benchmarks.{CASES[case]}"), case)(bench)


if __name__ == "__main__":
    main()
