"""Checks for Java, with the standard library alone, so that setup can run it before installing."""

import os
import re
import shutil
import subprocess
import sys

from sparklsh.errors import InputError

_OLDEST_JAVA = 17  # that Spark 4 runs on
_INSTALL = (
    f"Install Java {_OLDEST_JAVA} or newer (Debian or Ubuntu: apt install openjdk-17-jre-headless; "
    "macOS: brew install openjdk@17), and put it on PATH or point JAVA_HOME at it."
)


def check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        place = f"in JAVA_HOME ({home})" if home else "on PATH"
        raise InputError(f"Spark needs Java, and there is none {place}. {_INSTALL}")
    said = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', said.stderr + said.stdout)
    if version is None:
        raise InputError(f"Spark needs Java, and {java} does not run. {_INSTALL}")
    if int(version[1]) < _OLDEST_JAVA:
        raise InputError(f"{java} is Java {version[1]}, which is too old for Spark. {_INSTALL}")


if __name__ == "__main__":
    try:
        check_java()
    except InputError as problem:
        print(f"error: {problem}", file=sys.stderr)
        sys.exit(2)
