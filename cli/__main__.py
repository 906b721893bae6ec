import sys

from beatgraph.cli.main import main

sys.exit(main())
