"""The kernel that the options describe, its held parameters, and its lengths in words."""

import argparse
from typing import Any

import numpy as np

import jaxchol as jc
from jaxchol._cli.arguments import UsageError
from jaxchol._cli.messages import counted
from jaxchol._cli.options import SMOOTHNESS
from jaxchol._src.families.names import family_of
from jaxchol._src.models.specification.parameters import named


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
    kernel = jc.Nonstationary(kernel) if options.nonstationary else kernel
    kernel = jc.SpaceTime(kernel) if options.time else kernel
    return jc.Coregional(kernel, len(options.value)) if len(options.value) > 1 else kernel


def fixed(options: argparse.Namespace, family: jc.families.Family | str) -> dict[str, np.ndarray]:
    """The values of --fix, shaped as `jaxchol.fit` takes them."""
    family = family_of(family)
    parameters = named(chosen(options), family)
    shapes = {name: value.shape for name, value in parameters.items() if name != family._known}
    shapes["mean"] = ()
    if options.groups:
        shapes["group_variances"] = (len(options.groups),)
    if len(options.value) > 1:
        shapes["mean"] = shapes["noise"] = (len(options.value),)
    held = {}
    for name, numbers in options.fix:
        if name not in shapes:
            raise UsageError(
                f"--fix {name}: this model's parameters are {', '.join(shapes)}. A nugget is the "
                "noise, a partial sill the variance, and a range is set by the lengthscale."
            )
        if len(numbers) not in (1, size := int(np.prod(shapes[name]))):
            raise UsageError(
                f"--fix {name} takes {counted(size, 'number')}, not {len(numbers)}. Write "
                "decimals with a decimal point, and use commas only between numbers."
            )
        if name in ("noise", "variance", "lengthscale", "timescale") and min(numbers) < 0:
            raise UsageError(f"--fix {name} cannot be negative.")
        held[name] = np.resize(numbers, shapes[name])
    return held


def spatial(model: jc.Model) -> Any:
    """The part of the kernel that sees the coordinates, without its wrappers."""
    kernel: Any = model.kernel
    while hasattr(kernel, "kernel") and not isinstance(kernel, jc.Anisotropic):
        kernel = kernel.kernel
    return kernel


def lengths(model: jc.Model, options: argparse.Namespace) -> list[str]:
    """Lines for the report, where the length depends on the direction."""
    if options.separate_lengths:
        pairs = zip(spatial(model).lengthscale, options.coords, strict=True)
        return [f"Lengths: {', '.join(f'{length:.4g} along {name}' for length, name in pairs)}."]
    if not options.anisotropic:
        return []
    kernel = spatial(model)
    lines = [f"Lengths along the principal directions, given as ({', '.join(options.coords)})"]
    for axis in np.asarray(kernel.axes):
        size = np.linalg.norm(axis)
        steps = ", ".join(f"{step:.3f}" for step in axis / size * np.sign(max(axis, key=abs)))
        lines.append(f"  {size * float(kernel.kernel.lengthscale):<12.4g}({steps})")
    return lines
