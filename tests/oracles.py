"""Dense, brute-force NumPy versions of the library's algorithms. Nothing here imports jaxchol."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal


def points(n, d=2, seed=0):
    return np.random.default_rng(seed).random((n, d))


def matern(a, b, lengthscale=0.3, variance=1.0):
    """Smoothness 3/2."""
    s = np.sqrt(3) * cdist(a / lengthscale, b / lengthscale)
    return variance * (1 + s) * np.exp(-s)


def covariance(x, noise=0.0, lengthscale=0.3, variance=1.0):
    return matern(x, x, lengthscale, variance) + np.diag(np.broadcast_to(noise, len(x)))


def draw(matrix, seed=0, shape=()):
    normal = np.random.default_rng(seed).normal(size=(len(matrix), *shape))
    return np.linalg.cholesky(matrix) @ normal


def maximin(x, p=1, initial=None):
    distances = np.full((len(x), p), np.inf)
    if initial is not None:
        distances = np.sort(np.hstack([distances, cdist(x, initial)]))[:, :p]
    order, lengths = [], np.zeros(len(x))
    for _ in x:
        keys = distances[:, -1].copy()
        keys[order] = -1
        row = keys.argmax()
        order.insert(0, row)
        lengths[row] = keys[row]
        distances = np.sort(np.hstack([distances, cdist(x, x[[row]])]))[:, :p]
    return np.array(order), lengths


def conditional(matrix, targets, given):
    targets, given = list(targets), list(given)
    cross = matrix[np.ix_(given, targets)]
    explained = cross.T @ np.linalg.solve(matrix[np.ix_(given, given)], cross) if given else 0
    return matrix[np.ix_(targets, targets)] - explained


def entropy(matrix, targets, given):
    return np.linalg.slogdet(conditional(matrix, targets, given))[1] / 2


def greedy(objective, candidates, k, cost=lambda candidate: 1):
    """The picks that in turn lower `objective(picks)` most for their cost, and their gains."""
    picks, gains, candidates = [], [], list(candidates)
    for _ in range(min(k, len(candidates))):
        now = objective(picks)
        falls = {c: now - objective([*picks, c]) for c in candidates if c not in picks}
        picks.append(max(falls, key=lambda c: falls[c] / cost(c)))
        gains.append(falls[picks[-1]])
    return picks, gains


def pruned(objective, picks, keep):
    picks = list(picks)
    while len(picks) > keep:
        picks.remove(min(picks, key=lambda c: objective([p for p in picks if p != c])))
    return picks


def conditioning_sets(pattern):
    """For each row of x, the set of rows that it conditions on."""
    order, marks = np.asarray(pattern.order), pattern.to_scipy().toarray()
    assert not np.triu(marks, 1).any() and marks.diagonal().all()
    sets = {row: set(order[marks[:, place]]) - {row} for place, row in enumerate(order)}
    return [sets[row] for row in range(len(order))]


def factor(matrix, sets):
    """The KL-optimal factor, with rows and columns in the caller's order."""
    result = np.zeros_like(matrix)
    for row, others in enumerate(sets):
        rows = [row, *others]
        column = np.linalg.inv(matrix[np.ix_(rows, rows)])[0]
        result[rows, row] = column / np.sqrt(column[0])
    return result


def terms(matrix, sets, y):
    """Each row's conditional log-density."""
    lower = factor(matrix, sets)
    return np.log(lower.diagonal()) - (lower.T @ y) ** 2 / 2 - np.log(2 * np.pi) / 2


def profile(matrix, y, design, reml=False):
    """The log-likelihood at the least-squares coefficients, those, and their covariance."""
    weighted = np.linalg.solve(matrix, design)
    spread = np.linalg.inv(design.T @ weighted)
    coefficients = spread @ weighted.T @ y
    residuals = (y - design @ coefficients).reshape(len(y), -1).T
    value = np.sum(multivariate_normal(cov=matrix).logpdf(residuals))
    if reml:
        value += len(residuals) * np.linalg.slogdet(2 * np.pi * spread)[1] / 2
    return value, coefficients, spread


def kriging(x, y, targets, noise):
    cross = matern(x, targets)
    weights = np.linalg.solve(covariance(x, noise), cross)
    return weights.T @ y, matern(targets, targets) - cross.T @ weights


def slope(function, at, direction, step=1e-5):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def laplace(matrix, log_density, mean=0.0, curvature=None, step=1e-3):
    """The log-likelihood, mode and covariance. `log_density(eta)` is differenced row by row."""
    values, vectors = np.linalg.eigh(matrix)
    root, unit = vectors * np.sqrt(values.clip(0)), np.eye(len(matrix))

    def derivatives(white):
        near = [log_density(mean + root @ white + i * step) for i in (-2, -1, 0, 1, 2)]
        return [1, -8, 0, 8, -1] @ np.array(near) / (12 * step), (
            [1, -16, 30, -16, 1] @ np.array(near) / (12 * step**2)
        )

    def loss(white):
        return white @ white / 2 - log_density(mean + root @ white).sum()

    def gradient(white):
        return white - root.T @ derivatives(white)[0]

    def hessian(white):
        return unit + root.T @ (derivatives(white)[1][:, None] * root)

    white = minimize(loss, 0 * values, method="trust-ncg", jac=gradient, hess=hessian).x
    white -= np.linalg.solve(hessian(white), gradient(white))
    precision = hessian(white) if curvature is None else unit + curvature * root.T @ root
    value = -loss(white) - np.linalg.slogdet(precision)[1] / 2
    return value, mean + root @ white, root @ np.linalg.solve(precision, root.T)


def incomplete_cholesky(matrix, marks):
    lower = np.tril(matrix) * marks
    for j in range(len(lower)):
        lower[j:, j] /= np.sqrt(lower[j, j])
        lower[j + 1 :, j + 1 :] -= (np.outer(lower[:, j], lower[:, j]) * marks)[j + 1 :, j + 1 :]
    return lower


def propagation(matrix, log_density, mean=0.0, design=None, integrated=True):
    """Expectation propagation by plain sums on a grid, with no precision below zero.

    It gives the log-likelihood, and the pseudo-observations with their noise. The coefficients of
    any `design` are `integrated` out under a flat prior, or else at their best.
    """
    grid, n = np.linspace(-9, 9, 401), len(matrix)
    design = np.zeros((n, 0)) if design is None else design
    precisions, shifts = np.ones(n), np.zeros(n) + mean
    for _ in range(500):
        values, noise = shifts / precisions, 1 / precisions
        inverse = np.linalg.inv(matrix + np.diag(noise))
        weighted = inverse @ design
        projected = inverse - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
        duals = projected @ (values - mean)
        spreads = 1 / (projected if integrated else inverse).diagonal()
        centres, variances = values - duals * spreads, spreads - noise
        eta = centres[None] + np.outer(grid, variances**0.5)
        terms = log_density(eta) - grid[:, None] ** 2 / 2
        shares = softmax(terms, axis=0)
        first = (shares * eta).sum(axis=0)
        new = np.maximum(1 / (shares * (eta - first[None]) ** 2).sum(axis=0) - 1 / variances, 1e-6)
        changes = new - precisions, first * (new + 1 / variances) - centres / variances - shifts
        if np.abs(changes).max() < 1e-6:
            break
        precisions, shifts = precisions + 0.7 * changes[0], shifts + 0.7 * changes[1]
    evidence = logsumexp(terms, axis=0) - logsumexp(-(grid**2) / 2)
    normal = (np.linalg.slogdet(inverse)[1] - duals @ (values - mean)) / 2
    normal -= integrated * np.linalg.slogdet(design.T @ weighted / (2 * np.pi))[1] / 2
    return normal + np.sum(evidence + (np.log(spreads) + duals**2 * spreads) / 2), values, noise


def universal_kriging(observed, cross, among, design, new_design, y):
    """The targets' mean and covariance, with a flat prior on the coefficients."""
    _, coefficients, spread = profile(observed, y, design)
    weights = np.linalg.solve(observed, cross)
    left = new_design - weights.T @ design
    mean = new_design @ coefficients + weights.T @ (y - design @ coefficients)
    return mean, among - cross.T @ weights + left @ spread @ left.T


def information(matrix_at, point):
    """The Fisher information of N(0, matrix_at(point))."""
    inverse = np.linalg.inv(matrix_at(point))
    slopes = [inverse @ slope(matrix_at, point, direction) for direction in np.eye(len(point))]
    return np.einsum("aij,bji->ab", slopes, slopes) / 2
