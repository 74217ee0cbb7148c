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
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.specification.design import blocks_of
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import Approximation, Specification
from jaxchol._src.models.storage import archive, family_io, kernel_io
from jaxchol._src.models.storage.archive import Json, PathLike

_DATA = "x", "y", "covariates", "known_noise"
_FORMAT_2 = {"offset": "offset", "known": "trials_or_limit"}  # in a file, and in `Observations`
_APPROXIMATION = {"shared": int, "prediction_k": int, "is_dense": bool}  # beside k, in format 3


def save(estimates: Estimates, path: PathLike, metadata: Mapping[str, Json]) -> None:
    _check_metadata(metadata)
    model, errors = estimates.model, estimates.parameter_errors
    description, arrays = kernel_io.describe(model.kernel)
    arrays |= {
        "log_likelihood": np.asarray(estimates.log_likelihood, float),
        "converged": np.asarray(estimates.converged, bool),
        "k": np.asarray(model.approximation.k, int),
        "reml": np.asarray(model.reml, bool),
        **{name: getattr(model.data, name) for name in _DATA},
        "noise": np.asarray(model.noise, float),
        "weights": estimates.weights.mean,
        "weights_covariance": estimates.weights.covariance,
        **{f"error.{name}": np.asarray(error) for name, error in errors.items()},
    }
    header: dict[str, Json] = {
        "kernel": description,
        "fixed_mean": model.fixed_mean,
        "estimated": list(errors),
        "notes": estimates.notes,
        "divergence": estimates.divergence,
        "metadata": dict(metadata),
        "x_names": model.data.x_names,
        "covariate_names": model.data.coding.names,
    }
    if _as_pairs(json.loads(json.dumps(header["metadata"]))) != _as_pairs(metadata):
        header["metadata_pairs"] = _as_pairs(metadata)  # JSON turns every key into text
    if has_levels := any(model.data.coding.levels):
        header["covariate_levels"] = model.data.coding.levels
    if is_chosen := any(model.approximation[1:]):
        header["approximation"] = dict(zip(_APPROXIMATION, model.approximation[1:], strict=True))
    if model.has_groups:
        header["groups"] = dataclasses.asdict(model.data.grouping)
        arrays |= {
            "groups": np.asarray(model.data.groups),
            "group_variances": model.group_variances,
        }
    version = 4 if model.has_groups else 3 if has_levels or is_chosen else 2
    if version == 2 and not (model.latent or model.data.offset.any() or np.ndim(model.noise)):
        return archive.write(path, header, arrays, version=1)  # which earlier releases read too
    arrays |= {key: getattr(model.data, name) for key, name in _FORMAT_2.items()}
    if model.latent:
        header["family"], parameters = family_io.describe(model.family)
        arrays |= parameters
    return archive.write(path, header, arrays, version)


def read(
    path: PathLike, kernel: Kernel | None, family: Family | None
) -> tuple[Estimates, dict[str, Json]]:
    """The estimates and the metadata. `kernel` and `family` lend any code of the user's."""
    header, arrays = archive.read(path)
    try:
        description, fixed_mean = header["kernel"], header["fixed_mean"]
        columns: dict[str, ArrayLike] = {name: arrays[name] for name in _DATA}
        columns |= {"x_names": tuple(header.get("x_names", ())), "coding": _coding(header, arrays)}
        columns |= {name: arrays[key] for key, name in _FORMAT_2.items() if key in arrays}
        group_variances = np.zeros(0)
        if groups := header.get("groups"):
            grouping = Grouping(tuple(groups["names"]), tuple(map(tuple, groups["levels"])))
            columns |= {"groups": arrays["groups"], "grouping": grouping}
            group_variances = arrays["group_variances"]
        noise, reml, chosen = (
            _plain(arrays["noise"]),
            bool(arrays["reml"]),
            header.get("approximation", {}),
        )
        further = {name: kind(chosen.get(name, 0)) for name, kind in _APPROXIMATION.items()}
        approximation = Approximation(int(arrays["k"]), **further)
        weights = Weights(arrays["weights"], arrays["weights_covariance"])
        errors = {name: _plain(arrays[f"error.{name}"]) for name in header["estimated"]}
        outcome = float(arrays["log_likelihood"]), bool(arrays["converged"]), tuple(header["notes"])
        divergence = None if header.get("divergence") is None else float(header["divergence"])
        pairs = header.get("metadata_pairs")
        metadata = _from_pairs(pairs) if pairs else dict(header["metadata"])
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise archive.damaged(path, repr(error)) from error
    with jax.enable_x64(True):
        kernel = jax.tree.map(_plain, kernel_io.rebuild(description, arrays, kernel))
        try:
            if latent := "family" in header:
                family = family_io.rebuild(header["family"], arrays, family)
            else:
                family = Gaussian()._parameters()._replace(noise=noise)
        except (KeyError, TypeError) as error:
            raise archive.damaged(path, repr(error)) from error
    model = Specification(
        kernel,
        family,
        Observations(**columns),
        fixed_mean,
        approximation,
        reml,
        latent,
        group_variances,
    )
    if not _has_right_shapes(model, weights):
        raise archive.damaged(path, "the arrays' shapes disagree")
    return Estimates(model, weights, errors, *outcome, divergence), metadata


def _coding(header: dict[str, Json], arrays: dict[str, np.ndarray]) -> Coding:
    names = tuple(header.get("covariate_names", ()))
    if "covariate_levels" not in header:
        return Coding.numeric(arrays["covariates"].shape[1], names)
    return Coding(names, tuple(levels and tuple(levels) for levels in header["covariate_levels"]))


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
    return levels.dtype.kind == "i" and bool(
        ((ends - data.grouping.sizes <= levels) & (levels < ends)).all()
    )


def _has_right_shapes(model: Specification, weights: Weights) -> bool:
    data = model.data
    if not (data.x.ndim == data.covariates.ndim == 2 and data.x.size and data.y.ndim):
        return False
    outputs = model.kernel._outputs(data.x.shape[1])
    n, (rows, q) = len(data.x), data.covariates.shape
    p = (q + (model.fixed_mean is None)) * blocks_of(outputs)
    return (
        n == rows == len(data.y)
        and q == len(data.coding.labels)
        and all(
            a.shape in ((), (n,)) for a in (data.known_noise, data.offset, data.trials_or_limit)
        )
        and np.shape(model.noise) == ((outputs.count,) if outputs and not model.latent else ())
        and (data.groups is None or _has_valid_groups(data, model.group_variances))
        and weights.mean.shape == (p, data.y.size // n)
        and weights.covariance.shape == (p, p)
    )
