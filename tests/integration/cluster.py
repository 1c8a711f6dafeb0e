"""Runs a standalone Spark cluster on three hosts. Its executors do not have sparklsh installed."""

import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.integration.hosts import Host, Network
from tests.integration.processes import SPARK_HOME, started, wait_for

ROOT = Path(__file__).resolve().parents[2]
HOSTS = ("driver", "worker1", "worker2")  # the master shares the driver's
URL = "spark://driver:7077"


@dataclass(frozen=True)
class Cluster:
    network: Network
    package: Path
    env: dict[str, str]

    @property
    def driver(self) -> Host:
        return self.network.hosts["driver"]

    def env_on(self, host: Host) -> dict[str, str]:
        # Were the scratch files shared, an executor could read what no one had sent it.
        own = {"SPARK_LOCAL_IP": host.address, "SPARK_LOCAL_DIRS": str(self.network.private)}
        return self.env | own

    def submitted(
        self, log: Path, program: Path, *arguments: object, settings: Mapping[str, object] = {}
    ) -> AbstractContextManager[subprocess.Popen]:
        """Start spark-submit on the driver's host. It is killed when the block ends."""
        defaults = {"spark.master": URL, "spark.ui.enabled": "false", "spark.cores.max": 2}
        command = [SPARK_HOME / "bin/spark-submit", "--py-files", self.package]
        command += ["--properties-file", ROOT / "conf/spark-defaults.conf"]
        command += [f"--conf={key}={value}" for key, value in {**defaults, **settings}.items()]
        on_host = self.driver.command(*command, program, *arguments)
        return started(on_host, log, self.env_on(self.driver))


def zipped_package(folder: Path) -> Path:
    package = folder / "sparklsh.zip"
    command = [sys.executable, "-m", "zipfile", "-c", str(package), "sparklsh"]
    subprocess.run(command, cwd=ROOT, check=True)
    return package


@contextmanager
def standalone(
    network: Network, folder: Path, package: Path, env: dict[str, str]
) -> Iterator[Cluster]:
    """Start a master, and two workers of one core each. Their logs go to the folder."""
    # Java names a file in /tmp after its process's number, which two hosts may have in common.
    java = f"{env.get('JAVA_TOOL_OPTIONS', '')} -XX:-UsePerfData"
    daemons = {"SPARK_DAEMON_MEMORY": "256m", "JAVA_TOOL_OPTIONS": java}
    cluster = Cluster(network, package, env | daemons)
    with ExitStack() as cleanup:

        def start(name: str, kind: str, *arguments: object) -> None:
            host = network.hosts[name]
            program = SPARK_HOME / "bin/spark-class", f"org.apache.spark.deploy.{kind}"
            command = host.command(*program, "--host", name, *arguments)
            cleanup.enter_context(started(command, folder / f"{name}.log", cluster.env_on(host)))

        master_log = folder / "driver.log"
        start("driver", "master.Master")
        wait_for(lambda: "ALIVE" in master_log.read_text(), "the master")
        for name in HOSTS[1:]:
            resources = "--cores", 1, "--memory", "3g", "--work-dir", network.private / "work"
            start(name, "worker.Worker", *resources, URL)
        wait_for(lambda: master_log.read_text().count("Registering worker") == 2, "the workers")
        yield cluster
