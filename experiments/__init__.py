"""Experiments that each run from a config file. See docs/experiments.md.

An experiment is a module that defines `Experiment`, a subclass of `Base`: a public one here, or
one of your own.
"""

from experiments._running.base import Base as Base
from experiments._running.base import Case as Case
from experiments._tools.data import read_csv as read_csv
