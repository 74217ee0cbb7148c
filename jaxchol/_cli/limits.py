"""Sizes beyond which a command refuses at once, rather than exhaust the machine."""

ROWS = 10_000_000
CELLS = 200_000_000
GRID_POINTS = 10_000_000
K = 200
UNPACKED_BYTES = 2**30
LINES_ABOVE_HEADER = 1_000
SHARED = 2_000
