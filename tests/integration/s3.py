"""Runs an S3 server, SeaweedFS, on a host of its own."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.helpers import ROOT
from tests.integration.hosts import Host, UnavailableError
from tests.integration.processes import SPARK_HOME, clean_env, started, wait_for

BUCKET = "s3://bucket"


@dataclass(frozen=True)
class Store:
    host: Host

    @property
    def endpoint(self):
        return f"http://{self.host.address}:8333"

    @property
    def settings(self):
        """Spark's settings for the store."""
        return {
            "spark.hadoop.fs.s3.impl": "S3FileSystem",
            "spark.hadoop.fs.s3.endpoint": self.endpoint,
        }

    def python(self, code, *arguments):
        """Run code on the store's host, where PyArrow reaches it, and return what it prints."""
        env = clean_env(
            PYTHONPATH=ROOT,
            AWS_ENDPOINT_URL=self.endpoint,
            AWS_DEFAULT_REGION="us-east-1",
            AWS_ACCESS_KEY_ID="test",
            AWS_SECRET_ACCESS_KEY="test",
            AWS_EC2_METADATA_DISABLED="true",
        )
        command = self.host.command(sys.executable, "-c", code, *arguments)
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr[-4000:]
        return done.stdout

    def copy(self, source, target):
        """Copy a folder to the store or from it."""
        self.python(COPY, source, target)


COPY = """
import os, sys
from pyarrow import fs
(source, root), (target, new_root) = map(fs.FileSystem.from_uri, sys.argv[1:])
for file in source.get_file_info(fs.FileSelector(root, recursive=True)):
    if file.is_file and file.base_name != "$folder":
        path = new_root + file.path.removeprefix(root)
        if target.type_name == "local":
            os.makedirs(os.path.dirname(path), exist_ok=True)
        with target.open_output_stream(path) as stream:
            stream.write(source.open_input_file(file.path).read())
"""
MAKE_BUCKET = """
from pyarrow import fs
import os
endpoint = os.environ["AWS_ENDPOINT_URL"]
fs.S3FileSystem(endpoint_override=endpoint, allow_bucket_creation=True).create_dir("bucket")
"""
# PyArrow signs its requests, and S3FileSystem.java does not.
IDENTITIES = """{"identities": [
  {"name": "test", "credentials": [{"accessKey": "test", "secretKey": "test"}],
   "actions": ["Admin"]},
  {"name": "anonymous", "actions": ["Read", "Write", "List"]}
]}"""


@contextmanager
def s3_store(host, folder, classes):
    """Start the server, and compile Hadoop's client for it into the folder `classes`."""
    for program, source in (("weed", "conda-forge's seaweedfs"), ("javac", "a JDK")):
        if not shutil.which(program):
            raise UnavailableError(f"the S3 store needs {program}, from {source}")
    (folder / "identities.json").write_text(IDENTITIES)
    server = ["weed", "server", f"-ip={host.address}", "-dir=.", "-master.telemetry=false"]
    server += ["-master.volumeSizeLimitMB=256", "-volume.max=64", "-volume.minFreeSpace=0"]
    server += ["-s3", f"-s3.config={folder / 'identities.json'}"]
    log = folder / "store.log"
    with started(host.command(*server), log, clean_env()):
        client = Path(__file__).with_name("S3FileSystem.java")
        compiler = "javac", "-proc:none", "-cp", SPARK_HOME / "jars/*", "-d", classes
        subprocess.run([*compiler, client], check=True)
        wait_for(lambda: "Start Seaweed S3 API Server" in log.read_text(), "the S3 server")
        store = Store(host)
        store.python(MAKE_BUCKET)
        yield store
