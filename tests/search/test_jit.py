"""Each case compiles the smallest kernel, in a process and a cache of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PROGRAM = """
from sparklsh.search.kernels import tuned
sums = tuned("sums")
print("numpy" if sums is None else "cached" if sums.project.stats.cache_hits else "compiled")
"""


@pytest.fixture
def load(tmp_path):
    shutil.copytree(ROOT / "sparklsh/search/kernels", tmp_path / "source/sparklsh/search/kernels")
    for name in ("__init__.py", "arrays.py", "machine.py"):
        shutil.copy(ROOT / "sparklsh" / name, tmp_path / "source/sparklsh")
    sums = tmp_path / "source/sparklsh/search/kernels/sums.py"
    sums.write_text("@compiled".join(sums.read_text().split("@compiled")[:2]))

    def run(package="source", **settings):
        env = {"PYTHONPATH": str(tmp_path / package), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM],
            env=os.environ | env | settings,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout.strip(), done.stderr

    return run


@pytest.mark.oldest
@pytest.mark.slow
def test_a_damaged_or_outdated_cache_is_not_used_and_a_zipped_install_is_cached(load, tmp_path):
    assert load()[0] == "compiled"
    shutil.make_archive(tmp_path / "zipped", "zip", tmp_path / "source")
    assert load("zipped.zip")[0] == "cached"
    assert load(NUMBA_CPU_NAME="generic")[0] == "compiled"
    assert len(list((tmp_path / "cache").iterdir())) == 2
    for index in (tmp_path / "cache").rglob("*.nbi"):
        index.write_bytes(b"")
    assert load()[0] == "compiled"
    with (tmp_path / "source/sparklsh/search/kernels/lanes.py").open("a") as helper:
        helper.write("# another release\n")
    assert load()[0] == "compiled"


def test_where_numba_is_off_or_fails_numpy_is_used_and_the_cause_is_given(load, tmp_path):
    path, said = load(NUMBA_DISABLE_JIT="1")
    assert (path, "NUMBA_DISABLE_JIT is set" in said) == ("numpy", True)
    sums = tmp_path / "source/sparklsh/search/kernels/sums.py"
    sums.write_text(sums.read_text().replace("labels[row]", "labels.absent"))
    path, said = load()
    assert (path, "using NumPy, since Numba failed (TypingError" in said) == ("numpy", True)
