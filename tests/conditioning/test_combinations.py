"""A family, a solver and options drawn at random, against dense expectation propagation."""

import distributions
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

N, M = 36, 5
SOLVERS = {
    "dense": {},
    "latent": {"k": N, "latent": True},
    "response": {"k": N, "latent": False},
}
OPTIONS = "covariate", "offset", "repeats", "groups", "shared", "outputs", "reml", "held mean"
SEEDS = [pytest.param(seed, marks=[pytest.mark.thorough] * (seed > 0)) for seed in range(11)]


def drawn(seed):
    """The seeds go through every family, and every solver in turn."""
    rng, names = np.random.default_rng(seed), list(distributions.ALL)
    solver = list(SOLVERS)[seed % 3]
    chosen = {option for option in OPTIONS if rng.random() < 0.5}
    chosen -= {"shared"} if solver == "dense" else set()
    return rng, names[seed % len(names)], solver, chosen


@pytest.mark.parametrize("seed", SEEDS)
def test_the_likelihood_and_the_posterior_are_the_dense_ones(seed):
    rng, name, solver, chosen = drawn(seed)
    sites = rng.random((N + M, 2))
    if "repeats" in chosen:
        sites[N // 2 : N] = sites[: N // 2]
    output = np.arange(N + M) % 2 if "outputs" in chosen else np.zeros(N + M, int)
    labels, covariate = rng.integers(4, size=N + M), rng.normal(size=N + M)
    offset = rng.normal(size=N) / 3 if "offset" in chosen else np.zeros(N)

    # The covariance is held, so that the oracle need not search.
    kernel, x, family = jc.Matern(1.5, 0.3), sites, distributions.ALL[name][0]
    matrix, fixed = oracles.covariance(sites), {"lengthscale": 0.3, "variance": 1.0}
    fixed |= {key: value for key, value in vars(family).items() if key in distributions.PARAMETERS}
    options, new = SOLVERS[solver] | {"family": family, "offset": offset}, {}
    design = np.eye(output.max() + 1)[output]
    if "outputs" in chosen:
        kernel, x = jc.Coregional(kernel, 2, ratios=[0.7]), np.column_stack([sites, output])
        fixed |= {"ratios": kernel.ratios, "mixing": kernel.mixing}
        matrix *= np.array([[1, 0.35], [0.35, 0.49]])[np.ix_(output, output)]
    columns = [] if "held mean" in chosen else [design]
    if "covariate" in chosen:
        options["covariates"], new["covariates"] = covariate[:N], covariate[N:]
        columns.append(design * covariate[:, None])
    if "groups" in chosen:
        options["groups"], new["groups"] = labels[:N], labels[N:]
        fixed["group_variances"] = [0.4]
        matrix += 0.4 * (labels[:, None] == labels[None])
    fixed |= {"mean": 0.0} if "held mean" in chosen else {}
    options |= {"shared": 8} if "shared" in chosen else {}
    design = np.hstack([np.zeros((N + M, 0)), *columns])
    y = distributions.draw(name, offset + oracles.draw(matrix + 1e-9 * np.eye(N + M))[:N], seed)
    model = jc.fit(kernel, x[:N], y, fixed=fixed, reml="reml" in chosen, **options)
    assert model.converged and model.latent == (solver == "latent")

    density = distributions.log_density(name, y)
    value, *pseudo = oracles.propagation(matrix[:N, :N], density, offset, design[:N])
    if "reml" not in chosen:
        value = oracles.propagation(matrix[:N, :N], density, offset, design[:N], False)[0]
    observed = matrix[:N, :N] + np.diag(pseudo[1])
    blocks = observed, matrix[:N, N:], matrix[N:, N:], design[:N], design[N:]
    mean, covariance = oracles.universal_kriging(*blocks, pseudo[0] - offset)
    joint, sd = model.posterior(x[N:], **new), np.diag(covariance) ** 0.5
    assert_allclose(model.log_likelihood, value, atol=2e-3)
    assert_allclose(model.predict(x[N:], **new), [mean, sd**2], atol=2e-3 * sd.min())
    assert_allclose(joint.mean, mean, atol=2e-3 * sd.min())
    assert_allclose(joint.covariance(), covariance, atol=2e-3 * sd.min())
