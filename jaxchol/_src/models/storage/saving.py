"""A model's fields as a header and arrays. Files outlive releases: only ever add to this format."""

import dataclasses
import json
from collections.abc import Mapping

import jax
import numpy as np

from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.kernels.base import Kernel, is_code
from jaxchol._src.models.process.estimates import Estimates, NormalData
from jaxchol._src.models.specification.coefficients import CoefficientPrior, Coefficients
from jaxchol._src.models.specification.design import blocks_of
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import Approximation, Specification
from jaxchol._src.models.storage import archive, family_io, kernel_io
from jaxchol._src.models.storage.archive import Json, PathLike

# The arrays' names in a file, for the fields of `Observations` and the leaves of `NormalData`.
_DATA = {name: name for name in ("x", "y", "covariates", "known_noise", "offset")}
_DATA |= {"known": "trials_or_limit"}
_PSEUDO = "values", "noise", "weights", "weights_covariance", "prior_mean", "prior_precision"


def save(estimates: Estimates, path: PathLike, metadata: Mapping[str, Json]) -> None:
    _check_metadata(metadata)
    model, errors, data = estimates.model, estimates.parameter_errors, estimates.model.data
    kernel, of_kernel = kernel_io.describe(model.kernel)
    family, of_family = (None, {}) if model.is_gaussian else family_io.describe(model.family)
    pseudo = zip(_PSEUDO, jax.tree.leaves(estimates.pseudo), strict=False)
    arrays = {
        "log_likelihood": np.asarray(estimates.log_likelihood, float),
        "converged": np.asarray(estimates.converged, bool),
        "k": np.asarray(model.approximation.k, int),
        "reml": np.asarray(model.reml, bool),
        **{key: getattr(data, name) for key, name in _DATA.items()},
        "groups": np.zeros((len(data.x), 0), np.int32) if data.groups is None else data.groups,
        "group_variances": model.group_variances,
        "noise": np.asarray(model.noise, float),
        "noise_covariates": data.noise_covariates if data.noise_centre else data.x[:, :0],
        "noise_coefficients": model.noise_coefficients,
        "weights": estimates.linear.mean,
        "weights_covariance": estimates.linear.covariance,
        **{f"error.{name}": np.asarray(error) for name, error in errors.items()},
        **{f"pseudo.{name}": array for name, array in pseudo},
    }
    header = {
        "kernel": kernel,
        "family": family,
        "approximation": model.approximation._asdict(),
        "refines": model.refines,
        "fixed_mean": model.fixed_mean,
        "estimated": list(errors),
        "notes": estimates.notes,
        "divergence": estimates.divergence,
        "metadata": dict(metadata),
        "metadata_pairs": _as_pairs(metadata),  # JSON turns every key into text
        "x_names": data.x_names,
        "covariate_names": data.coding.names,
        "covariate_levels": data.coding.levels,
        "effective_parameters": estimates.effective_parameters,
        "noise_covariates": {"centre": data.noise_centre, **dataclasses.asdict(data.noise_coding)},
        "groups": dataclasses.asdict(data.grouping),
    }
    archive.write(path, header, arrays | of_kernel | of_family)


def read(
    path: PathLike, kernel: Kernel | None, family: Family | None
) -> tuple[Estimates, dict[str, Json]]:
    """The estimates and the metadata. `kernel` and `family` lend any code of the user's."""
    header, arrays = archive.read(path)
    try:
        header, arrays = _completed(header, arrays)
        description, fixed_mean, groups = header["kernel"], header["fixed_mean"], header["groups"]
        of_noise = header["noise_covariates"]
        data = Observations(
            **{name: arrays[key] for key, name in _DATA.items()},
            x_names=tuple(header["x_names"]),
            coding=_coding(header["covariate_names"], header["covariate_levels"]),
            noise_covariates=arrays["noise_covariates"] if of_noise["centre"] else None,
            noise_coding=_coding(of_noise["names"], of_noise["levels"]),
            noise_centre=tuple(of_noise["centre"]),
            groups=arrays["groups"] if groups["levels"] else None,
            grouping=Grouping(tuple(groups["names"]), tuple(map(tuple, groups["levels"]))),
        )
        approximation = Approximation(**header["approximation"])
        form = approximation, bool(arrays["reml"]), arrays["group_variances"], header["refines"]
        slopes, count = arrays["noise_coefficients"], header["effective_parameters"]
        linear, pseudo = Coefficients(arrays["weights"], arrays["weights_covariance"]), None
        if any(key.startswith("pseudo.") for key in arrays):
            values, noise, *rest = (arrays[f"pseudo.{name}"] for name in _PSEUDO)
            pseudo = NormalData(values, noise, Coefficients(*rest[:2]), CoefficientPrior(*rest[2:]))
        errors = {name: _plain(arrays[f"error.{name}"]) for name in header["estimated"]}
        outcome = float(arrays["log_likelihood"]), bool(arrays["converged"]), tuple(header["notes"])
        divergence = None if header["divergence"] is None else float(header["divergence"])
        metadata = _from_pairs(header["metadata_pairs"])
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise archive.damaged(path, repr(error)) from error
    with jax.enable_x64(True):
        kernel = jax.tree.map(_plain, kernel_io.rebuild(description, arrays, kernel))
        try:
            if header["family"]:
                family = family_io.rebuild(header["family"], arrays, family)
            else:
                family = Gaussian()._parameters()._replace(noise=_plain(arrays["noise"]))
        except (KeyError, TypeError) as error:
            raise archive.damaged(path, repr(error)) from error
    model = Specification(kernel, family, data, fixed_mean, *form, slopes)
    estimates = Estimates(model, linear, errors, *outcome, divergence, pseudo, count)
    if not _has_right_shapes(estimates):
        raise archive.damaged(path, "the arrays' shapes disagree")
    return estimates, metadata


def _completed(header: dict[str, Json], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """With the entries that formats 1 to 4 left out where a model had no use for them."""
    chosen = dict(header.get("approximation", {}))
    sparse = "latent" if "family" in header else "response"
    solver = "dense" if chosen.pop("is_dense", False) else sparse
    usual = {
        "family": None,
        "divergence": None,
        "refines": False,
        "metadata_pairs": _as_pairs(header["metadata"]),
        "effective_parameters": None,
        "noise_covariates": {"centre": (), "names": (), "levels": ()},
        "x_names": (),
        "covariate_names": (),
        "covariate_levels": [None] * arrays["covariates"].shape[1],
        "groups": {"names": (), "levels": ()},
    }
    zeros: dict = {"offset": np.zeros(()), "known": np.zeros(())}
    zeros |= {"group_variances": np.zeros(0), "noise_coefficients": np.zeros(0)}
    approximation = {"k": int(arrays["k"]), "solver": solver} | chosen
    return usual | header | {"approximation": approximation}, zeros | arrays


def _coding(names: list[str], levels: list) -> Coding:
    return Coding(tuple(names), tuple(each and tuple(each) for each in levels))


def _as_pairs(value: Json) -> Json:
    if isinstance(value, Mapping):
        return {"pairs": [[key, _as_pairs(item)] for key, item in value.items()]}
    return list(map(_as_pairs, value)) if isinstance(value, list | tuple) else value


def _from_pairs(value: Json) -> Json:
    if isinstance(value, dict):
        return {key: _from_pairs(item) for key, item in value["pairs"]}
    return list(map(_from_pairs, value)) if isinstance(value, list) else value


def _plain(array: ArrayLike) -> ArrayLike:
    if is_code(array):
        return array
    return np.asarray(array) if np.ndim(array) else np.asarray(array).item()


def _check_metadata(metadata: Mapping[str, Json]) -> None:
    advice = "Use text, finite numbers, lists and dicts."
    if not isinstance(metadata, Mapping):
        raise ValueError(f"metadata must be a dict, but is a {type(metadata).__name__}. {advice}")
    try:
        json.dumps(dict(metadata), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata cannot be written as JSON ({error}). {advice}") from None


def _has_valid_groups(data: Observations, variances: np.ndarray) -> bool:
    levels, ends = np.asarray(data.groups), np.cumsum(data.grouping.sizes)
    if levels.shape != (len(data.x), len(ends)) or variances.shape != ends.shape:
        return False
    starts = ends - data.grouping.sizes
    return levels.dtype.kind == "i" and bool(((starts <= levels) & (levels < ends)).all())


def _has_right_shapes(estimates: Estimates) -> bool:
    model, data = estimates.model, estimates.model.data
    if not (data.x.ndim == data.covariates.ndim == 2 and data.x.size and data.y.ndim):
        return False
    outputs = model.kernel._outputs(data.x.shape[1])
    n, (rows, q) = len(data.x), data.covariates.shape
    p = (q + (model.fixed_mean is None)) * blocks_of(outputs)
    r, pseudo = data.y.size // n, [a.shape for a in jax.tree.leaves(estimates.pseudo)]
    return (
        n == rows == len(data.y)
        and q == len(data.coding.labels)
        and {data.known_noise.shape, data.offset.shape, data.trials_or_limit.shape} <= {(), (n,)}
        and np.shape(model.noise) == ((outputs.count,) if outputs and model.is_gaussian else ())
        and model.noise_coefficients.shape == (s := len(data.noise_centre),)
        and np.shape(data.noise_covariates) == ((n, s) if s else ())
        and (data.groups is None or _has_valid_groups(data, model.group_variances))
        and [a.shape for a in estimates.linear] == [(p, r), (p, p)]
        and pseudo in ([], [(n, r), (n,), *[(p, r), (p, p)] * 2])
    )
