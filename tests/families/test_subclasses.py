"""The user's own families, and those derived from the built-in ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol import families
from jaxchol._src.families import predictive

MEAN, VARIANCE = np.array([0.3, -1.0]), np.array([0.5, 0.2])


def moments(family):
    return predictive.moments(family, np.zeros(()), MEAN, VARIANCE)


@pytest.mark.parametrize("parent", [families.Poisson, families.StudentT, families.Bernoulli])
def test_new_moments_are_integrated_as_they_are_now(parent):
    class Squared(parent):
        def moments(self, eta):
            return factor * eta**2, eta + 9

    for factor in 2.0, 3.0:
        between = factor**2 * (4 * MEAN**2 * VARIANCE + 2 * VARIANCE**2)
        assert_allclose(moments(Squared()), [factor * (MEAN**2 + VARIANCE), between, MEAN + 9])


def test_a_new_density_gets_neither_its_parents_moments_nor_its_curvature():
    class Normal(families.StudentT):
        def log_density(self, y, eta):
            return -2 * (y - eta) ** 2

    class Vouched(Normal):
        moments = families.StudentT.moments

    with pytest.raises(ValueError, match=r"Normal does not say .* moments\(self, eta\)"):
        moments(Normal())
    assert_allclose(moments(Vouched()), moments(families.StudentT()))
    assert Normal()._density(np.dtype(float)).curvature(*jnp.zeros(3)) == 4


def test_a_text_field_chooses_the_code():
    class Linked(families.Family):
        link: str

        def log_density(self, y, eta):
            return -((y - self.moments(eta)[0]) ** 2) / 2

        def moments(self, eta):
            return {"log": jnp.exp(eta), "identity": eta}[self.link], 1.0

    assert_allclose(moments(Linked("identity"))[0], MEAN)
    assert_allclose(moments(Linked("log"))[0], np.exp(MEAN + VARIANCE / 2))


@pytest.mark.thorough
def test_a_whole_number_of_any_type_is_estimated_and_saved(tmp_path):
    for two in jnp.array(2), np.array(2), np.int32(2):
        assert type(families.Gaussian(two)._parameters().noise) is float
    x, y = np.linspace(0, 1, 60), np.random.default_rng(0).negative_binomial(0.4, 0.1, 60)
    no_field = {"variance": 1e-6}  # which could stand in for the dispersion
    plain, model = (
        jc.fit(jc.Matern(), x, y, 3, family=families.NegativeBinomial(two), fixed=no_field)
        for two in (2.0, jnp.array(2))
    )
    model.save(tmp_path / "model.npz")
    assert jc.load(tmp_path / "model.npz").family.concentration == plain.family.concentration < 1.5
