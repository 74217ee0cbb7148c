"""The public functions as scalar functions of a parameter and the data, to cross with transforms.

The parameter scales the variance and the noise alike, which changes no selection. So finite
differences of direct calls are an oracle for the gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxchol as jc

K = 6


def data(n):
    rng = np.random.default_rng(0)
    x = rng.random((n, 2))
    x[1] = x[0]
    y = np.sin(6 * x[:, 0]) + 0.1 * rng.normal(size=n)
    return x, y, rng.random((n // 8, 2)), jc.knn_pattern(x, K)


def kernel(scale):
    return jc.Matern(1.5, 0.1, scale)


def likelihood(scale, x, y, targets, pattern):
    whole = jc.log_likelihood(kernel(scale), x, y, pattern, 0.1 * scale, design=x, reml=True)
    warped = jc.Warped(kernel(scale), lambda point, gain: gain * jnp.tanh(point), scale)
    batch = {"columns": np.arange(5, 15), "mean": lambda point: scale * point[0]}
    return whole + jc.log_likelihood(warped, x, y, pattern, lambda point: 0.1 + point[1], **batch)


def patterns(scale, x, y, targets, pattern):
    selected = jc.select_pattern(kernel(scale), x, K, 0.1 * scale)
    factor = jc.factor(kernel(scale), x, selected, 0.1 * scale)
    return factor.logdet() + (factor.unwhiten(y) + factor.solve(y)) @ y


def prediction(scale, x, y, targets, pattern):
    mean, variance = jc.predict(kernel(scale), x, scale * y, targets, K, 0.1 * scale)
    return (mean**2 + variance).sum()


def refinement(scale, x, y, targets, pattern):
    """On so few rows that products are exact, as finite differences need."""
    x, y = (x[:3000], y[:3000]) if len(x) > 3000 else (x, y)
    changing = jc.Nonstationary(kernel(scale), np.eye(2), log_range=[0.0, 0.5], log_sd=[0.3, 0.0])
    return jc.predict(changing, x, scale * y, targets, K, scale, refine=2).mean.sum()


def posterior(scale, x, y, targets, pattern):
    joint = jc.posterior(kernel(scale), x, scale * y, targets[:500], K, 0.1 * scale)
    return (joint.sample(jax.random.key(0)) ** 2 + joint.variance()).sum() + joint.logdet()


def solvers(scale, x, y, targets, pattern):
    scale_held = jax.lax.stop_gradient(scale)
    product = jc.kernel_matvec(kernel(scale), targets, targets[:, 0], scale)
    solution = jc.conjugate_gradient(lambda v: scale_held * (1 + x[:, 0]) * v, y, rtol=1e-13)
    gains = jc.select(kernel(scale), x, targets[:2], K, 0.1 * scale).gains
    partial = jc.select_partial(kernel(scale), x[:50], targets[:2], np.arange(50) % 3, K, scale)
    lengths = jc.joint_order(jax.lax.stop_gradient(x), targets).lengths[:5]
    return (
        product.sum() + scale_held * solution.x @ y + (gains + partial.gains).sum() + lengths.sum()
    )


def latent(scale, x, y, targets, pattern):
    fitted = jc.laplace(kernel(scale), x, jnp.exp(y), pattern, jc.families.Gamma(scale), scale)
    return fitted.log_likelihood + fitted.mode @ y


def propagation(scale, x, y, targets, pattern):
    counts, family = jnp.round(jnp.exp(y)), jc.families.NegativeBinomial(scale)
    return jc.expectation_propagation(kernel(scale), x, counts, pattern, family).log_likelihood


def outputs(scale, x, y, targets, pattern):
    x, targets = (a.at[:, 1].set(a[:, 1].round()) for a in map(jnp.asarray, (x, targets)))
    mixed = jc.Coregional(kernel(scale), 2, ratios=[2.0])
    value = jc.log_likelihood(mixed, x, y, jc.select_pattern(mixed, x, K, scale), scale)
    return value + jc.predict(jc.Derivatives(kernel(scale)), x, y, targets, K, scale).variance.sum()


def shared(scale, x, y, targets, pattern):
    selected = jc.select_pattern(kernel(scale), x, 0, 0.1 * scale, order=pattern.order, shared=5)
    return jc.log_likelihood(kernel(scale), x, y, selected, 0.1 * scale)


def research(scale, x, y, targets, pattern):
    noise = jnp.where(np.arange(len(x)) % 9 == 0, jnp.inf, 0.1 * scale)
    paths = jc.predictor(kernel(scale), x, y, K, noise).sample_paths(jax.random.key(0), 2)
    gains = jc.select(kernel(scale), targets[:30], targets[30:32], 2, 0.1 * scale, given=x).gains
    return paths(targets).sum() + gains.sum()


def classes(scale, x, y, targets, pattern):
    """It moves one target, since derivatives in the kernel are slow."""
    predictor = jc.predictor(kernel(1.0), x, y > 0, 2 * K, family="bernoulli")
    return sum(predictor(0.5 * scale * jnp.ones((1, 2))))[0]


_WORKLOADS = (
    research,
    refinement,
    classes,
    likelihood,
    latent,
    propagation,
    outputs,
    patterns,
    prediction,
    posterior,
    shared,
    solvers,
)
ALL = {workload.__name__: workload for workload in _WORKLOADS}


def slope(workload, scale, *arguments):
    return (workload(scale + 1e-5, *arguments) - workload(scale - 1e-5, *arguments)) / 2e-5
