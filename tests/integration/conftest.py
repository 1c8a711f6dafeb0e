"""Real processes on loopback: a standalone cluster whose executors do not have sparklsh."""

import os
import socket
import subprocess
import sys
import time
import venv
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyspark
import pytest

from tests.helpers import PENGUINS, QUICK_JVM, ROOT

SPARK_HOME = Path(pyspark.__file__).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


@contextmanager
def started(command, log, env):
    """A process in a group of its own, which ends with the block."""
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


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A Python with sparklsh's dependencies, but without sparklsh."""
    return environment_without_sparklsh(tmp_path_factory.mktemp("bare"))


def environment_without_sparklsh(folder):
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    # A path file adds the folder, but does not run the editable install's hook that lies in it.
    (packages / "dependencies.pth").write_text(str(SPARK_HOME.parent))
    python = folder / "bin" / "python"
    assert subprocess.run(
        [python, "-c", "import sparklsh"], cwd=folder, env=clean_env(), capture_output=True
    ).returncode
    return python


def clean_env(**more):
    inherited = {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(("PYTHONPATH", "PYSPARK_", "SPARK_"))
    }
    return inherited | {"SPARK_LOCAL_IP": "127.0.0.1"} | {k: str(v) for k, v in more.items()}


@pytest.fixture(scope="session")
def spark_home(tmp_path_factory):
    """Spark without its zip of PySpark, which every process would compile anew."""
    home = tmp_path_factory.mktemp("spark")
    for entry in ("bin", "jars"):
        (home / entry).symlink_to(SPARK_HOME / entry)
    (home / "RELEASE").touch()
    return home


def archive_classes(folder, env):
    """Save the classes that a fit loads, and return the options that start Java from them."""
    archive = folder / "classes.jsa"
    command = [SPARK_HOME / "bin/spark-submit", "--master", "local[1]"]
    command += ["--driver-java-options", f"-XX:ArchiveClassesAtExit={archive} -Xlog:disable"]
    command += ["--py-files", folder / "sparklsh.zip", "--conf", "spark.ui.enabled=false"]
    command += [ROOT / "jobs/fit.py", PENGUINS, "--k=3", "--on-invalid=skip", "--output=fit"]
    done = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return f"-XX:SharedArchiveFile={archive} -Xlog:disable"


@dataclass
class Cluster:
    url: str
    workers: list
    package: Path
    env: dict

    def submit(self, job, *arguments):
        return [
            *(SPARK_HOME / "bin/spark-submit", "--master", self.url, "--py-files", self.package),
            *(
                "--properties-file",
                ROOT / "conf/spark-defaults.conf",
                "--conf",
                "spark.ui.enabled=false",
            ),
            *(ROOT / "jobs" / job, *arguments),
        ]


@pytest.fixture(scope="session")
def cluster(tmp_path_factory, bare_python, spark_home):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    package, url = folder / "sparklsh.zip", f"spark://127.0.0.1:{port}"
    subprocess.run(
        [sys.executable, "-m", "zipfile", "-c", package, "sparklsh"], cwd=ROOT, check=True
    )
    env = clean_env(
        SPARK_HOME=spark_home,
        PYSPARK_PYTHON=bare_python,
        JAVA_TOOL_OPTIONS=QUICK_JVM,
        SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false",
    )
    # The tests start some sixty drivers and executors.
    env["JAVA_TOOL_OPTIONS"] += " " + archive_classes(folder, env)
    with ExitStack() as stack:

        def node(name, kind, *arguments):
            command = [
                SPARK_HOME / "bin/spark-class",
                f"org.apache.spark.deploy.{kind}",
                *arguments,
            ]
            command += ["--host", "127.0.0.1", "--webui-port", free_port()]
            return stack.enter_context(started(command, folder / f"{name}.log", env))

        node("master", "master.Master", "--port", port)
        wait_for(lambda: "ALIVE" in (folder / "master.log").read_text(), "the master")
        workers = [
            node(
                name,
                "worker.Worker",
                url,
                "--cores",
                1,
                "--memory",
                "3g",
                "--work-dir",
                folder / name,
            )
            for name in ("one", "two")
        ]
        wait_for(
            lambda: (folder / "master.log").read_text().count("Registering worker") == 2,
            "the workers",
        )
        yield Cluster(url, workers, package, env)
