"""A model's fields as a header and arrays. Files outlive releases: only ever add to this format."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxchol._src.families.base import Family
from jaxchol._src.kernels.base import Kernel, is_code
from jaxchol._src.models import archive, family_io, kernel_io
from jaxchol._src.models.archive import PathLike
from jaxchol._src.models.design import blocks_of
from jaxchol._src.models.estimates import Estimates
from jaxchol._src.models.observations import Observations

_SCALARS = {"log_likelihood": float, "converged": bool, "k": int, "reml": bool}
_DATA, _NAMES = ("x", "y", "covariates", "known_noise"), ("x_names", "covariate_names")
_FORMAT_2 = "offset", "known"


def save(model: Estimates, path: PathLike, metadata: Mapping[str, Any]) -> None:
    _check_metadata(metadata)
    description, arrays = kernel_io.describe(model.kernel)
    arrays |= {name: np.asarray(kind(getattr(model, name))) for name, kind in _SCALARS.items()}
    arrays |= {name: getattr(model._data, name) for name in _DATA}
    arrays["noise"] = np.asarray(model.noise, float)
    arrays |= {"weights": model._weights, "weights_covariance": model._weights_covariance}
    arrays |= {f"error.{name}": np.asarray(error) for name, error in model._errors.items()}
    header: dict[str, Any] = {
        "kernel": description,
        "fixed_mean": model._fixed_mean,
        "estimated": list(model._errors),
        "notes": model.notes,
        "metadata": dict(metadata),
        **{name: getattr(model._data, name) for name in _NAMES},
    }
    if model._family is None and not model._data.offset.any() and not np.ndim(model.noise):
        return archive.write(path, header, arrays, version=1)  # which earlier releases read too
    arrays |= {name: getattr(model._data, name) for name in _FORMAT_2}
    if model._family is not None:
        header["family"], parameters = family_io.describe(model._family)
        arrays |= parameters
    return archive.write(path, header, arrays, version=2)


def read_fields(path: PathLike, template: Kernel | None, family: Family | None) -> dict[str, Any]:
    """The arguments of `Model`."""
    header, arrays = archive.read(path)
    try:
        description = header["kernel"]
        data: dict[str, Any] = {name: tuple(header.get(name, ())) for name in _NAMES}
        data |= {name: arrays[name] for name in _DATA}
        data |= {name: arrays[name] for name in _FORMAT_2 if name in arrays}
        fields: dict[str, Any] = {name: kind(arrays[name]) for name, kind in _SCALARS.items()}
        fields |= {
            "noise": _plain(arrays["noise"]),
            "notes": tuple(header["notes"]),
            "metadata": dict(header["metadata"]),
            "_data": Observations(**data),
            "_fixed_mean": header["fixed_mean"],
            "_weights": arrays["weights"],
            "_weights_covariance": arrays["weights_covariance"],
            "_errors": {name: _plain(arrays[f"error.{name}"]) for name in header["estimated"]},
        }
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, repr(error)) from error
    with jax.enable_x64(True):
        kernel = jax.tree.map(_plain, kernel_io.rebuild(description, arrays, template))
        try:
            if "family" in header:
                fields["_family"] = family_io.rebuild(header["family"], arrays, family)
        except (KeyError, TypeError) as error:
            raise archive.damaged(path, repr(error)) from error
    if not _has_right_shapes(Estimates(kernel, **fields)):
        raise archive.damaged(path, "the arrays' shapes disagree")
    return fields | {"kernel": kernel}


def _plain(array: Any) -> Any:
    if is_code(array):
        return array
    return np.asarray(array) if np.ndim(array) else np.asarray(array).item()


def _check_metadata(metadata: Mapping[str, Any]) -> None:
    advice = "Use text keys, and text, finite numbers, lists and dicts for values."
    if not isinstance(metadata, Mapping):
        raise ValueError(f"metadata must be a dict, but is a {type(metadata).__name__}. {advice}")
    try:
        json.dumps(dict(metadata), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata cannot be written as JSON ({error}). {advice}") from None


def _has_right_shapes(model: Estimates) -> bool:
    data = model._data
    if not (data.x.ndim == data.covariates.ndim == 2 and data.x.size and data.y.ndim):
        return False
    outputs = model.kernel._outputs(data.x.shape[1])
    n, (rows, q) = len(data.x), data.covariates.shape
    p = (q + (model._fixed_mean is None)) * blocks_of(outputs)
    return (
        n == rows == len(data.y)
        and all(a.shape in ((), (n,)) for a in (data.known_noise, data.offset, data.known))
        and np.shape(model.noise) == ((outputs.count,) if outputs and not model.latent else ())
        and model._weights.shape == (p, data.y.size // n)
        and model._weights_covariance.shape == (p, p)
    )
