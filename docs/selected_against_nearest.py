"""Draw the README's picture: python docs/selected_against_nearest.py docs/images/selected.png"""

import sys

import numpy as np
from matplotlib.figure import Figure

import jaxchol as jc

jc.setup()
K, NOISE = 20, 0.01
kernel, target = jc.Matern(nu=1.5, lengthscale=1.0), np.zeros((1, 2))

# Survey lines, each given by its two ends.
lines = [
    [(-1.2, 0.42), (1.2, -0.06)],
    [(-1.2, -0.2), (1.2, -0.5)],
    [(-0.75, -0.7), (-0.35, 0.7)],
    [(0.35, -0.7), (0.85, 0.7)],
    [(-1.2, 0.62), (1.2, 0.5)],
]
x = np.concatenate([np.linspace(a, b, int(32 * np.hypot(*np.subtract(a, b)))) for a, b in lines])
x += 0.002 * np.random.default_rng(0).normal(size=x.shape)


def variance_left(points: np.ndarray) -> float:
    """At the target, by dense algebra."""
    cross = np.asarray(kernel(points, target))[:, 0]
    covariance = np.asarray(kernel(points)) + NOISE * np.eye(len(points))
    return kernel.variance - cross @ np.linalg.solve(covariance, cross)


choices = {
    "nearest": np.linalg.norm(x - target, axis=1).argsort()[:K],
    "selected": np.asarray(jc.select(kernel, x, target, K, NOISE).indices),
}
figure = Figure(figsize=(8, 2.85), layout="constrained")
panels = zip(figure.subplots(1, 2), choices.items(), ["#d55e00", "#0072b2"], strict=True)
for axes, (name, rows), colour in panels:
    excess = variance_left(x[rows]) / variance_left(x) - 1
    axes.scatter(*x.T, s=5, color="0.72", linewidths=0)
    axes.scatter(*x[rows].T, s=26, color=colour, edgecolors="white", linewidths=0.4)
    axes.scatter(*target.T, s=110, color="black", marker="*", linewidths=0)
    axes.set_title(f"The {K} {name} points", color=colour, weight="bold")
    axes.set_xlabel(f"leave {excess:.0%} more variance at ★ than all {len(x)} do", size=11)
    axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
figure.savefig(sys.argv[1], dpi=100)
