import contextlib
import errno
import json
import pickle
import re
from pathlib import Path

import fitting
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.spatial.distance import cdist

import jaxchol as jc
from jaxchol._src.models.specification.coefficients import Coefficients

# Written by release 0.1.0 from synthetic data, and never to be written again: later releases must
# read it. fixtures/README.md has the recipe.
FIXTURE = Path(__file__).parents[2] / "fixtures" / "model-format-1.npz"


@pytest.fixture
def model():
    return jc.load(FIXTURE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "wells.model"


def state(model):
    form, *estimates = model._reported
    leaves, structure = jax.tree.flatten((form.kernel, form.family))
    settings = form.data, form.fixed_mean, form.approximation, form.reml
    return leaves, str(structure), settings, estimates, model.metadata


def rewritten(path, **changes):
    with np.load(FIXTURE) as archive, path.open("wb") as file:
        np.savez(file, **{k: v for k, v in (dict(archive) | changes).items() if v is not None})
    return path


def test_a_file_of_format_1_keeps_its_meaning(model):
    recorded = model.metadata
    assert_allclose(model.mean, recorded["mean"])
    assert_allclose(model.coefficients, recorded["coefficients"])
    assert_allclose(model.aic, recorded["aic"])
    assert_equal(list(model.standard_errors), list(recorded["standard_errors"]))
    for name, error in model.standard_errors.items():
        assert_allclose(error, recorded["standard_errors"][name])
    prediction = model.predict(recorded["x_new"], recorded["covariates"])
    assert_allclose(prediction, recorded["prediction"], rtol=1e-7)


@pytest.mark.parametrize(("name", "k", "shared"), [("exact", 23, 0), ("shared", 3, 6)])
def test_a_file_of_format_3_keeps_its_approximation(name, k, shared):
    model = jc.load(FIXTURE.with_name(f"model-format-3-{name}.npz"))
    recorded = model.metadata
    assert (model.k, model.shared) == (k, shared)
    assert_allclose(model.predict(recorded["x_new"], k=3), recorded["prediction"], rtol=1e-7)


def test_a_file_of_format_4_keeps_its_groups():
    model = jc.load(FIXTURE.with_name("model-format-4.npz"))
    recorded = model.metadata
    prediction = model.predict(recorded["x_new"], groups=recorded["groups"])
    assert_allclose(prediction, recorded["prediction"], rtol=1e-7)
    assert [effects.levels for effects in model.group_effects] == [("a", "b", "c"), (1, 2, 3, 4)]


@pytest.mark.parametrize(
    "kernel",
    [
        jc.Linear(1 / 3) * jc.Matern(),
        jc.Matern(0.7, np.array([0.1, 1 / 3]), np.pi, free_nu=True),
        jc.Anisotropic(jc.Matern(2.5), 3.0, 20.0) + jc.SquaredExponential(1 / 3) * jc.Matern(),
        jc.Sphere(jc.Matern(lengthscale=1 / 7), 1 / 3) * jc.SpaceTime(jc.Matern(), timescale=1 / 9),
    ],
)
def test_round_trip_is_exact_even_when_jax_is_in_float32(model, kernel, path):
    errors = {"noise": np.inf, "lengthscale": np.array([np.nan, 0.1])}
    estimates = model._estimates._replace(
        parameter_errors=errors, notes=("A note.",), divergence=0.1
    )
    model = fitting.changed(jc.Model(estimates, {"höhe": [1, None]}), kernel=kernel)
    with jax.enable_x64(False):
        model.save(path)
        assert_equal(state(jc.load(str(path))), state(model))
    assert list(path.parent.iterdir()) == [path]


def test_a_held_mean_and_new_metadata(model, path):
    slope = Coefficients(model._estimates.linear.mean[1:], np.eye(1))
    model = jc.Model(model._estimates._replace(linear=slope), {"a": 1})
    fitting.changed(model, fixed_mean=0.1).save(path, metadata={})
    assert (jc.load(path).mean, jc.load(path).metadata) == (0.1, {})


def test_a_kernel_of_ones_own_lends_its_code_but_not_its_values(model, path):
    def cauchy(a, b, scale):
        return 1 / (1 + jnp.sum((a - b) ** 2) / scale)

    fitting.changed(model, kernel=jc.CustomKernel(cauchy, scale=0.3)).save(path)
    with pytest.raises(ValueError, match="code is not in the file"):
        jc.load(path)
    loaded, x = jc.load(path, kernel=jc.CustomKernel(cauchy, scale=1.0)), model.x
    assert_allclose(loaded.kernel(x), 1 / (1 + cdist(x, x) ** 2 / 0.3))


def test_a_template_lends_no_text(model, path):
    def either(a, b, norm):
        return jnp.exp(-jnp.sum(jnp.abs(a - b) if norm == "l1" else (a - b) ** 2))

    fitting.changed(model, kernel=jc.CustomKernel(either, norm="l1")).save(path)
    loaded, x = jc.load(path, kernel=jc.CustomKernel(either, norm="l2")), model.x
    assert_allclose(loaded.kernel(x), np.exp(-cdist(x, x, "cityblock")))


def test_keys_of_metadata_keep_their_type(model, path):
    metadata = {1: "one", "1": [{None: 0, 2.5: {True: "yes"}}], "pairs": {}}
    model.save(path, metadata)
    assert repr(jc.load(path).metadata) == repr(metadata)


def test_a_file_that_cannot_be_renamed_over_is_written_in_place(model, path, monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    path.write_text("old")
    monkeypatch.setattr("os.replace", busy)
    model.save(path)
    assert_equal(state(jc.load(path)), state(model))


def test_a_failed_save_leaves_the_old_file(model, path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*wells\.model"):
        model.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_bad_arguments_to_save(model, path):
    for metadata in {"a": np.ones(2)}, {"a": float("nan")}, ["a"]:
        with pytest.raises(ValueError, match="metadata"):
            model.save(path, metadata)
    with pytest.raises(ValueError, match="not an ordinary file"):
        model.save(path.parent)
    with pytest.raises(FileNotFoundError, match=r"wells\.model"):
        model.save(path / "model.npz")
    assert not list(path.parent.iterdir())


def test_truncated_files(path):
    whole = FIXTURE.read_bytes()
    for length in [0, 2, *range(10, len(whole), 211), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jc.load(path)


def test_a_flipped_byte_is_refused_or_harmless(model, path):
    for place in range(0, FIXTURE.stat().st_size, 37):
        damaged = bytearray(FIXTURE.read_bytes())
        damaged[place] ^= 0x55
        path.write_bytes(damaged)
        try:
            loaded = jc.load(path)
        except ValueError:
            continue
        assert_equal(state(loaded), state(model))


@pytest.mark.parametrize(
    "change",
    [{"y": None}, {"y": np.zeros(3)}, {"header": np.zeros(3)}, {"x": np.array([{}], object)}],
    ids=["missing", "short", "no JSON", "pickled"],
)
def test_damaged_entries(path, change):
    with pytest.raises(ValueError, match="truncated or damaged"):
        jc.load(rewritten(path, **change))


def test_foreign_files(path):
    other_archive = rewritten(path, jaxchol_format=None).read_bytes()
    for content in b"x,y\n1,2\n", json.dumps({}).encode(), pickle.dumps([1]), other_archive:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a jaxchol model"):
            jc.load(path)


def test_a_newer_file(path):
    with pytest.raises(ValueError, match=r"newer jaxchol.*format 99"):
        jc.load(rewritten(path, jaxchol_format=99, header=None))


@pytest.mark.thorough
def test_no_flipped_bit_loads_as_another_model(tmp_path):
    x = np.random.default_rng(0).random((700, 2))  # more than zipfile reads ahead
    model, path = jc.load(FIXTURE).update(x, x[:, 0], x[:, 1], known_noise=0), tmp_path / "m.npz"
    model.save(path)
    whole = path.read_bytes()
    headers = [m.start() + i for m in re.finditer(b"NUMPY", whole) for i in range(0, 70, 9)]
    for place in [*headers, *range(whole.index(b"PK\x01\x02"), len(whole), 5)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        with contextlib.suppress(ValueError):
            loaded = jc.load(path)
            assert loaded.aic == model.aic and np.array_equal(loaded.y, model.y)
