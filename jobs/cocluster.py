"""The spark-submit entry point of `sparklsh cocluster`; it takes the same arguments."""

import sys

from sparklsh.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["cocluster", *sys.argv[1:]]))
