import sys

from experiments._command import main

sys.exit(main())
