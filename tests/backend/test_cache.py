import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import QUICK, run

import jaxchol as jc
from jaxchol._src.backend import cache, edition, store
from jaxchol._src.backend.compiling import compiled

FIT = """
import sys
import jax, numpy as np
import jaxchol as jc

jc.setup(2)
lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": "mlir" in event and lowered.append(fun_name)
)
x = np.random.default_rng(0).random((700, 2))
y = np.sin(5 * x[:, 0]) + 0.1 * np.random.default_rng(1).normal(size=700)
model = jc.fit(jc.Matern(), x, y, k=4)
np.save(sys.argv[1], model.predict(x[:9] / 2, k=4).mean)
assert sys.argv[2:] == [] or lowered == [], lowered
assert not {"optax", "scipy.linalg", "scipy.optimize", "scipy.sparse"} & set(sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", None)
    jc.setup(cache=tmp_path / "cache")
    return tmp_path / "cache"


@pytest.mark.thorough
def test_processes_share_the_cache_and_mend_it(tmp_path):
    environment, results = QUICK | {"XDG_CACHE_HOME": str(tmp_path)}, tmp_path / "a.npy"
    run(FIT, [results], [tmp_path / "b.npy"], environment=environment)
    expected, entries = np.load(results), sorted(tmp_path.glob("jaxchol/*"), key=os.path.getsize)
    entries[0].write_bytes(entries[0].read_bytes()[:-9])
    entries[1].write_bytes(b"")
    for arguments in [results], [results, "compiles nothing"]:
        run(FIT, arguments, environment=environment)
        np.testing.assert_array_equal(np.load(results), expected)


def test_the_least_recently_used_entries_make_room(tmp_path):
    content = np.random.default_rng(0).bytes(1000)
    (tmp_path / "notes.txt").write_bytes(5 * content)
    for age, key in enumerate("ab"):
        store.write(tmp_path, key, content)
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    assert store.read(tmp_path, "a") == content
    store.write(tmp_path, "c", content, most_bytes=2500)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "notes"]


def test_a_folder_that_cannot_be_written_is_passed_over(folder):
    folder.write_text("a file is in the way")
    assert jc.Matern()(np.zeros((1, 13))).item() == 1


def test_the_cache_yields_to_the_user(folder, tmp_path):
    def fill(dimensions):
        jc.Matern()(np.zeros((1, dimensions)))
        return folder.exists()

    for name, value in ("enable_compilation_cache", False), ("compilation_cache_dir", ""):
        before = jax.config.values[f"jax_{name}"]
        jax.config.update(f"jax_{name}", value)
        try:
            assert not fill(14)
        finally:
            jax.config.update(f"jax_{name}", before)
    jc.setup(cache=False)
    jc.setup()
    assert not fill(14)
    jc.setup(cache=str(folder))
    assert fill(14)
    with pytest.raises(ValueError, match="cache must be"):
        jc.setup(cache=1)


def test_the_users_code_is_never_kept(folder):
    class Doubled(jc.Matern):
        pass

    for kernel in Doubled(), jc.CustomKernel(lambda a, b: a @ b), jc.Warped(jc.Matern(), abs):
        assert cache.key_of("stage", (kernel,)) is None
    kernels = jc.Matern(1.5), jc.Matern(2.5), jc.Matern(1.5, np.ones(2)), jc.SquaredExponential()
    assert len({cache.key_of("stage", (kernel,)) for kernel in kernels} - {None}) == 4
    with jax.enable_x64(False):
        single = cache.key_of("stage", ())
    assert single != cache.key_of("stage", ())


PATCH = """
import sys
import jaxchol as jc

plain, factor = jc.Matern.evaluate, float(sys.argv[1])
if factor != 1:
    jc.Matern.evaluate = lambda self, a, b: factor * plain(self, a, b)
jc.setup(1)
assert jc.Matern()([0.0]).item() == factor
"""


def test_a_patch_neither_reads_nor_writes_the_cache(tmp_path):
    for factor in "1", "3":
        run(PATCH, [factor], environment=QUICK | {"XDG_CACHE_HOME": str(tmp_path)})
        assert len(list(tmp_path.glob("jaxchol/*"))) == 1


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("name", ["evaluate", "_correlation"])
def test_a_patched_kernel_is_seen_and_so_is_the_patchs_end(folder, monkeypatch, is_kept, name):
    def correlation():
        return jc.Matern(0.5)([0.0], [1.0]).item()

    jc.setup(cache=is_kept and folder)
    plain = getattr(jc.Matern, name)
    for factor in 2, 3:
        assert correlation() == pytest.approx(1 / np.e)
        with monkeypatch.context() as patch:
            patch.setattr(jc.Matern, name, lambda *a, factor=factor: factor * plain(*a))
            assert correlation() == pytest.approx(factor / np.e)
    assert len(list(folder.glob("*"))) <= is_kept


def test_only_a_patched_class_counts_as_the_users(monkeypatch):
    public = [*(getattr(jc, name) for name in jc.__all__), *vars(jc.families).values()]
    classes = [cls for cls in public if isinstance(cls, type)]
    assert all(map(edition.owns, classes)) and not any(map(edition.overridden, classes))
    monkeypatch.setattr(jc.families.Poisson, "log_density", lambda self, y, eta: y * eta)
    assert edition.overridden(jc.families.Poisson) == {"log_density"}


def test_a_call_of_lapack_is_never_kept(folder):
    compiled()(lambda a: jnp.linalg.cholesky(a))(np.eye(3))
    assert not folder.exists()


def test_a_growing_design_compiles_once():
    x = np.random.default_rng(0).random((40, 2))
    y, kernel, lowered = np.sin(5 * x[:, 0]) + np.cos(99 * x[:, 1]) / 9, jc.Matern(), []

    def listen(event, _, fun_name=""):
        lowered.extend([fun_name] * ("mlir" in event))

    def use(n):
        jc.fit(kernel, x[:n], y[:n]).predict(x)
        jc.log_likelihood(kernel, x[:n], y[:n], jc.select_pattern(kernel, x[:n], 20, 0.1), 0.1)
        jc.posterior(kernel, x[:n], y[:n], x, noise=0.1)

    use(10)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for n in 11, 12, 15, 35:
            use(n)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert lowered == []
