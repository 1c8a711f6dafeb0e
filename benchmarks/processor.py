"""The processor's instruction set. Nothing here may load a BLAS."""

from pathlib import Path

OPENBLAS_KERNELS = {"AVX-512": "SkylakeX", "AVX2": "Haswell"}


def instruction_set() -> str:
    cpu = Path("/proc/cpuinfo")
    flags = cpu.read_text() if cpu.exists() else ""
    if "avx512vl" in flags:
        return "AVX-512"
    return "AVX2" if "avx2" in flags else "other"
