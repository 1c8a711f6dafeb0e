"""The spark-submit entry point of `sparklsh subset`; it takes the same arguments."""

import sys

from sparklsh.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["subset", *sys.argv[1:]]))
