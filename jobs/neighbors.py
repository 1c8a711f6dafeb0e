"""The spark-submit entry point of `sparklsh neighbors`; it takes the same arguments."""

import sys

from sparklsh.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["neighbors", *sys.argv[1:]]))
