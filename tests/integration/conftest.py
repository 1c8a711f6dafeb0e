"""A Spark cluster on three hosts, and an S3 store on a fourth. Each is started once."""

import subprocess
from contextlib import contextmanager

import pytest

from tests.helpers import PENGUINS, QUICK_JVM, ROOT
from tests.integration import hosts
from tests.integration.cluster import HOSTS, standalone, zipped_package
from tests.integration.processes import SPARK_HOME, clean_env, environment_without_sparklsh
from tests.integration.s3 import s3_store


@pytest.fixture(scope="session")
def spark_home(tmp_path_factory):
    """Spark without its zip of PySpark, which every process would compile anew."""
    home = tmp_path_factory.mktemp("spark")
    for entry in ("bin", "jars"):
        (home / entry).symlink_to(SPARK_HOME / entry)
    (home / "RELEASE").touch()
    return home


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    return zipped_package(tmp_path_factory.mktemp("package"))


@pytest.fixture(scope="session")
def spark_env(tmp_path_factory, spark_home, package):
    """The environment of a Spark that starts quickly, and whose Python does not have sparklsh."""
    python = environment_without_sparklsh(tmp_path_factory.mktemp("bare"))
    env = clean_env(SPARK_HOME=spark_home, PYSPARK_PYTHON=python, JAVA_TOOL_OPTIONS=QUICK_JVM)
    # The tests start some sixty drivers and executors.
    env["JAVA_TOOL_OPTIONS"] += " " + archive_classes(package, env)
    return env


def archive_classes(package, env):
    """Save the classes that a fit loads, and return the options that start Java from them."""
    archive = package.with_name("classes.jsa")
    command = [SPARK_HOME / "bin/spark-submit", "--master", "local[1]"]
    command += ["--driver-java-options", f"-XX:ArchiveClassesAtExit={archive} -Xlog:disable"]
    command += ["--py-files", package, "--conf", "spark.ui.enabled=false"]
    command += [ROOT / "jobs/fit.py", PENGUINS, "--k=3", "--on-invalid=skip", "--output=fit"]
    done = subprocess.run(command, env=env, cwd=package.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return f"-XX:SharedArchiveFile={archive} -Xlog:disable"


@contextmanager
def skipping_if_unavailable():
    try:
        yield
    except hosts.UnavailableError as reason:
        pytest.skip(str(reason))


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    with skipping_if_unavailable(), hosts.network(folder, [*HOSTS, "store"]) as built:
        yield built


@pytest.fixture(scope="session")
def classes(tmp_path_factory):
    """A folder on the cluster's class path."""
    return tmp_path_factory.mktemp("classes")


@pytest.fixture(scope="session")
def cluster(network, tmp_path_factory, package, spark_env, classes):
    env = spark_env | {"SPARK_DIST_CLASSPATH": str(classes)}
    with standalone(network, tmp_path_factory.mktemp("cluster"), package, env) as running:
        yield running


@pytest.fixture(scope="session")
def store(network, tmp_path_factory, classes):
    folder = tmp_path_factory.mktemp("store")
    with skipping_if_unavailable(), s3_store(network.hosts["store"], folder, classes) as running:
        yield running
