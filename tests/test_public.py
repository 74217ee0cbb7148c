"""The public surface: the released manual's signatures, module names, and docstrings' examples."""

import doctest
import importlib
import inspect
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchol as jc

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "signatures.json").read_text())


def parameters(function):
    """Name, kind and default of each. It wrote the fixture too, from the released code."""
    found = inspect.signature(function).parameters.values()
    return [
        f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}" for p in found
    ]


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_and_signatures_stay(module):
    for path, released in RELEASED[module].items():
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
        if released is not None:
            now = parameters(found)
            added = [p for p in now if p not in released]
            assert [p for p in now if p in released] == released, path
            positional = [p for p in released if "POSITIONAL" in p]
            assert now[: len(positional)] == positional, path
            assert not any(p.endswith(" ") for p in added), path  # each has a default


def test_pickles_name_the_public_module():
    assert {getattr(jc, name).__module__ for name in jc.__all__} == {"jaxchol"}
    kernel = jc.Sphere(jc.Matern(lengthscale=2.0)) + jc.SquaredExponential()
    stored = pickle.dumps((kernel, jc.fit))
    assert b"_src" not in stored and repr(pickle.loads(stored)) == repr((kernel, jc.fit))


@pytest.mark.parametrize("name", jc.__all__)
def test_docstring_examples(name):
    # pytest looks for examples only in the module that an object names as its own.
    names, runner = {"jax": jax, "jnp": jnp, "np": np, "jc": jc}, doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(jc, name), name, False, names):
        assert not runner.run(example).failed
