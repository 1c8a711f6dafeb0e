import sys

from sparklsh.cli.main import main

sys.exit(main())
