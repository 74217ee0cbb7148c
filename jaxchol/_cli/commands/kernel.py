"""The kernel that the options describe, and its lengths in words."""

import argparse
from typing import Any

import numpy as np

import jaxchol as jc
from jaxchol._cli.arguments import SMOOTHNESS


def chosen(options: argparse.Namespace) -> jc.Kernel:
    dimension = len(options.coords)
    lengthscale = np.ones(dimension) if options.separate_lengths else 1.0
    kernel: jc.Kernel
    if options.kernel in SMOOTHNESS:
        kernel = jc.Matern(nu=SMOOTHNESS[options.kernel], lengthscale=lengthscale)
    elif options.kernel == "matern":
        kernel = jc.Matern(lengthscale=lengthscale, free_nu=True)
    else:
        kernel = jc.SquaredExponential(lengthscale=lengthscale)
    if options.anisotropic:
        kernel = jc.Anisotropic(kernel, stretch=np.zeros(dimension * (dimension + 1) // 2 - 1))
    kernel = jc.Sphere(kernel) if options.lonlat else kernel
    kernel = jc.SpaceTime(kernel) if options.time else kernel
    return jc.Coregional(kernel, len(options.value)) if len(options.value) > 1 else kernel


def lengths(model: jc.Model, options: argparse.Namespace) -> list[str]:
    """Lines for the report, where the length depends on the direction."""
    if not (options.anisotropic or options.separate_lengths):
        return []
    kernel: Any = model.kernel
    while hasattr(kernel, "kernel") and not isinstance(kernel, jc.Anisotropic):
        kernel = kernel.kernel
    if options.separate_lengths:
        pairs = zip(np.asarray(kernel.lengthscale), options.coords, strict=True)
        return [f"Lengths: {', '.join(f'{length:.4g} along {name}' for length, name in pairs)}."]
    lines = [f"Lengths along the principal directions, given as ({', '.join(options.coords)})"]
    for axis in np.asarray(kernel.axes):
        size = np.linalg.norm(axis)
        steps = ", ".join(f"{step:.3f}" for step in axis / size * np.sign(max(axis, key=abs)))
        lines.append(f"  {size * float(kernel.kernel.lengthscale):<12.4g}({steps})")
    return lines
