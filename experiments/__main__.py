import sys

from experiments._running.command import main

sys.exit(main())
