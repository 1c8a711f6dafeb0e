"""Starts real processes, and waits for them."""

import os
import socket
import subprocess
import time
import venv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark

SPARK_HOME = Path(pyspark.__file__).parent


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition: Callable[[], object], what: str, seconds: float = 180) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


@contextmanager
def started(
    command: Sequence[object], log: Path, env: dict[str, str]
) -> Iterator[subprocess.Popen]:
    """Start a process in a group of its own, which ends with the block."""
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=output,
            env=env,
            cwd=log.parent,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, 9)
        process.wait()


def environment_without_sparklsh(folder: Path) -> Path:
    """Make a Python that has sparklsh's dependencies, but not sparklsh."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    # A path file adds the folder, but does not run the editable install's hook that lies in it.
    (packages / "dependencies.pth").write_text(str(SPARK_HOME.parent))
    python = folder / "bin" / "python"
    assert subprocess.run(
        [python, "-c", "import sparklsh"], cwd=folder, env=clean_env(), capture_output=True
    ).returncode
    return python


def clean_env(**more: object) -> dict[str, str]:
    inherited = {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(("PYTHONPATH", "PYSPARK_", "SPARK_", "AWS_"))
    }
    return inherited | {"SPARK_LOCAL_IP": "127.0.0.1"} | {k: str(v) for k, v in more.items()}
