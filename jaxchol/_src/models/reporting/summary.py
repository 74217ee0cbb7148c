"""A fitted model as text."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.inputs.names import are_default
from jaxchol._src.kernels.anisotropic import Anisotropic
from jaxchol._src.kernels.base import Kernel, Product, Sum, parts_of
from jaxchol._src.kernels.coregional import Coregional
from jaxchol._src.kernels.matern import Matern
from jaxchol._src.kernels.nonstationary import Nonstationary
from jaxchol._src.kernels.on_columns import OnColumns
from jaxchol._src.kernels.stationary import Stationary
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.specification.parameters import named
from jaxchol._src.models.specification.specification import Approximation, Specification

_MOST_COEFFICIENTS = 3  # of a changing range or variance; the span of more says enough
_MOST_ENTRIES = 12  # of one array: a network's weights would bury the rest

Row = tuple[str, str, str]


def summary(estimates: Estimates, prediction_error: float, names: Sequence[str] | None) -> str:
    model, errors = estimates.model, estimates.standard_errors
    rows: list[Row] = [("", "estimate", "std. error")]
    rows += _rows("mean", estimates.mean, errors.get("mean"))
    has_axes = isinstance(model.kernel, Stationary) and not are_default(model.data.x_names)
    axes = model.data.x_names if has_axes else ()
    for i, name in enumerate(_covariate_labels(model.data.coding, names)):
        rows += _rows(name, estimates.coefficients[i], np.asarray(errors["coefficients"])[i])
    for name, value in named(model.covariance, model.distribution).items():
        label = "noise variance" if name == "noise" else name
        entries = model.data.grouping.titles if name == "group_variances" else axes
        entries = model.data.noise_coding.labels if name == "noise_coefficients" else entries
        if name.endswith(Nonstationary._shrunk) and value.size > _MOST_COEFFICIENTS:
            rows.append((f"{name}[{value.size}]", f"{value.min():.2f} to {value.max():.2f}", ""))
        else:
            rows += _rows(label, value, estimates.parameter_errors.get(name), entries)
    width = max(len(row[0]) for row in rows)

    method = "restricted maximum likelihood" if model.reml else "maximum likelihood"
    if (count := estimates.effective_parameters) is not None:
        method = f"penalised {method}, with {count:.1f} effective covariance parameters"
    replicates = f" with {model.data.y.shape[1]} replicates" if model.data.y.ndim == 2 else ""
    likelihood = "Restricted log-likelihood" if model.reml else "Log-likelihood"
    lines = [
        _form(model.kernel),
        f"Fitted to {len(model.data.x):,} points{replicates} by {method}",
        _family_line(model),
        *_groups_line(model.data.grouping),
        _approximation_line(model.approximation, estimates.divergence or 0.0),
        *[_prediction_line(prediction_error)] * (model.refines and prediction_error != 0),
        "",
        *(f"{name:<{width}}  {value:>12}  {error:>12}" for name, value, error in rows),
        "",
        *_anisotropies(model.kernel),
        *_correlations(model),
        f"{likelihood} {estimates.log_likelihood:.2f}, AIC {estimates.aic:.2f}",
        *(f"Note: {note}" for note in estimates.notes),
    ]
    return "\n".join(line.rstrip() for line in lines)


def _family_line(model: Specification) -> str:
    family, offset = model.family, ", with an offset" * bool(model.data.offset.any())
    if model.is_gaussian:
        is_latent = model.approximation.solver == "latent"
        return f"Gaussian noise{offset}{', on a latent field (latent=True)' * is_latent}"
    link = f" ({family.link})" if family._is_static("link") else ""  # type: ignore[attr-defined]
    return f"{type(family).__name__}{link} family{offset}, by expectation propagation"


def _groups_line(grouping: Grouping) -> Iterator[str]:
    pairs = zip(grouping.sizes, grouping.titles, strict=True)
    word = "factor " * are_default(grouping.names)
    if factors := [f"{size:,} levels of {word}{title}" for size, title in pairs]:
        yield f"Random intercepts for {' and '.join(factors)}"


def _approximation_line(approximation: Approximation, divergence: float) -> str:
    if approximation.solver == "dense":
        return "Exact: every point is conditioned on all the others"
    shared = f" and {approximation.shared} shared points" * bool(approximation.shared)
    digits = 0 if divergence >= 1 else 1
    amount = "under 0.1" if divergence < 0.1 else f"about {divergence:,.{digits}f}"
    distance = f"{amount} from the exact process in log-likelihood"
    return f"Approximate, with k = {approximation.k}{shared}: {distance}"


def _prediction_line(error: float) -> str:
    if np.isnan(error):
        return "Predictions are from each target's neighbours: refinement failed within its budget"
    bound = f"{error:.2g} standard deviations from exact kriging"
    return f"Predictions are refined: at worst about {bound}, and mostly far less"


def _covariate_labels(coding: Coding, names: Sequence[str] | None) -> Sequence[str]:
    if names is None:
        return coding.labels
    labels = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(labels) != len(coding.levels):
        raise ValueError(
            f"names has {len(labels)} entries, but the model has {len(coding.levels)} covariates. "
            "Give one name for each, and none for the constant."
        )
    return Coding(labels, coding.levels).labels if any(coding.levels) else labels


def _rows(name: str, value: ArrayLike, error: ArrayLike, labels: Sequence[str] = ()) -> list[Row]:
    """A row for each entry. `error` is None for a value that was held fixed."""
    value = np.asarray(value)
    rows = []
    for index in list(np.ndindex(value.shape))[:_MOST_ENTRIES]:
        spread = "fixed" if error is None else _error_text(float(np.asarray(error)[index]))
        where = "" if not index else f"[{labels[index[0]]}]" if labels else str(list(index))
        rows.append((name + where, f"{value[index]:.6g}", spread))
    if value.size > _MOST_ENTRIES:
        rows.append((f"{name}: {value.size - _MOST_ENTRIES} more", "", ""))
    return rows


def _error_text(error: float) -> str:
    return "not computed" if np.isnan(error) else "see note" if np.isinf(error) else f"{error:.3g}"


def _inner(kernel: Kernel) -> list[Kernel]:
    return [part for part in vars(kernel).values() if isinstance(part, Kernel)]


def _form(kernel: Kernel) -> str:
    """The kernel without the values that the table gives."""
    parts = [_form(part) for part in _inner(kernel)]
    if isinstance(kernel, Sum):
        return " + ".join(parts)
    if isinstance(kernel, Product):
        pairs = zip(parts, _inner(kernel), strict=True)
        return " * ".join(f"({text})" if isinstance(part, Sum) else text for text, part in pairs)
    if isinstance(kernel, Matern) and kernel._is_static("nu"):
        parts = [f"nu={kernel.nu:g}"]
    if isinstance(kernel, Coregional):
        parts.append(str(kernel.outputs))
    if isinstance(kernel, OnColumns):
        parts.append(str(np.ravel(kernel.columns).tolist()))
    return type(kernel).__name__ + (f"({', '.join(parts)})" if parts else "")


def _anisotropies(kernel: Kernel) -> Iterator[str]:
    """A planar stretch is estimated in a form that nobody can read."""
    for part in parts_of(kernel):
        if isinstance(part, Anisotropic) and np.shape(part.stretch) == (2,):
            with jax.enable_x64(True):
                shape = f"ratio {part.ratio:.3g}, angle {part.angle:.1f} degrees"
            yield f"Anisotropy of {_form(part.kernel)}: {shape}"


def _correlations(model: Specification) -> Iterator[str]:
    """Of the outputs' fields at one site, over all the kernel's terms."""
    count = model.design.blocks
    if count > 1:
        with jax.enable_x64(True):
            rows = np.column_stack([np.tile(model.data.x[0, :-1], (count, 1)), np.arange(count)])
            covariance = np.asarray(model.kernel(rows))
        scales = np.diag(covariance) ** 0.5
        yield "The outputs' fields: standard deviation, and correlations"
        for i, row in enumerate(covariance / np.outer(scales, scales)):
            yield f"{i:>3}  {scales[i]:>12.6g}  " + "".join(f"{value:>8.3f}" for value in row)
        yield ""
