import sys

from foamrom.cli.main import main

sys.exit(main())
