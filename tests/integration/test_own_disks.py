import subprocess

from tests.helpers import PENGUINS


def test_an_output_that_the_executors_do_not_see_is_refused_at_once(cluster, tmp_path):
    # Each process has its own working folder, as each host would have its own disk.
    command = cluster.submit("fit.py", PENGUINS, "--output", "/proc/self/cwd/out")
    done = subprocess.run(
        command, cwd=tmp_path, env=cluster.env, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 2, done.stderr[-4000:]
    assert "do not see the same folder" in done.stdout  # spark-submit joins Python's streams
    assert "Features" not in done.stdout
    assert not (tmp_path / "out").exists()
