"""The paper's experiments, each run from a config file. See docs/experiments.md.

A public module here is an experiment: it defines `Experiment`, a subclass of `_running.base.Base`.
"""
