"""Run benchmark cases, each printing Markdown tables."""

import argparse
import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

CASES = {
    "kmeans": "peers",
    "mixture": "peers",
    "images": "peers",
    "small_k": "peers",
    "transform": "peers",
    "patches": "own",
    "unstructured": "own",
    "seeding": "own",
    "samplers": "own",
    "hashes": "own",
    "k_scaling": "scaling",
    "n_scaling": "scaling",
    "inference": "inference",
    "many_clusters": "inference",
    "projection": "wide",
    "coclustering": "wide",
}


def use_best_kernel() -> None:
    """The same OpenBLAS kernel for every system. It must be set before any of them loads."""
    cpu = Path("/proc/cpuinfo")
    flags = cpu.read_text() if cpu.exists() else ""
    os.environ.pop("OPENBLAS_L2_SIZE", None)
    if "avx2" in flags:
        os.environ["OPENBLAS_CORETYPE"] = "SkylakeX" if "avx512vl" in flags else "Haswell"
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument(
        "--data", type=Path, help="the folder of labelled files, for inference and coclustering"
    )
    parser.add_argument("--images", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--plots", type=Path, default=Path("out"), help="where to write figures")
    options = parser.parse_args()
    if options.data is None and {"inference", "coclustering"} & set(options.cases):
        parser.error("this case needs --data FOLDER")
    use_best_kernel()
    with tempfile.TemporaryDirectory() as scratch:
        bench = import_module("benchmarks.harness").Bench(Path(scratch), options)
        for case in options.cases:
            print(f"\n## {case}", flush=True)
            getattr(import_module(f"benchmarks.{CASES[case]}"), case)(bench)


if __name__ == "__main__":
    main()
