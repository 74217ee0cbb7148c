import sys

import jaxchol as jc
from experiments._running.command import main

jc.setup(cache=False)  # so that every run measures its compilation
sys.exit(main())
