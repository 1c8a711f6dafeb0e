import json
import subprocess
import sys

import pytest

from tests.helpers import PENGUINS, ROOT
from tests.integration.processes import clean_env, environment_without_sparklsh

STAGES = ("starting", "reading", "packing", "sampling", "seeding", "totals", "writing")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(source, tmp_path):
    python, requirement = environment_without_sparklsh(tmp_path / "env"), f"git+{ROOT.as_uri()}"

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=clean_env(), capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-4000:]
        return done.stderr

    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", requirement)
        (requirement,) = tmp_path.glob("sparklsh-*.whl")
    run(python, "-m", "pip", "install", "--no-deps", "--ignore-installed", requirement)
    said = run(
        python.with_name("sparklsh"),
        "fit",
        PENGUINS,
        "--exclude",
        "year",
        "--on-invalid",
        "skip",
        "--output",
        "out",
    )
    assert json.loads((tmp_path / "out/summary.json").read_text())["k"] == 3
    assert all(
        line.startswith((*STAGES, "iteration", "warning: skipping")) for line in said.splitlines()
    ), said
