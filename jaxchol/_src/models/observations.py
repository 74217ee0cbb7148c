"""The data of a fitted model, and the design matrix of its mean."""

from typing import NamedTuple

import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names, aligned, names_of


class Observations(NamedTuple):
    """Copies in float64, which later changes to the caller's arrays do not reach."""

    x: np.ndarray  # (N, D)
    y: np.ndarray  # (N,) or (N, r)
    covariates: np.ndarray  # (N, q), where q may be 0
    known_noise: np.ndarray  # () or (N,)
    x_names: Names = ()
    covariate_names: Names = ()

    @classmethod
    def checked(
        cls, x: ArrayLike, y: ArrayLike, covariates: ArrayLike | None, known_noise: ArrayLike | None
    ) -> "Observations":
        sites = checks.sites(checks.floats("x", x, np.float64))
        return cls(
            sites,
            checks.per_row("y", y, len(sites), np.float64),
            _columns(covariates, len(sites)),
            checks.noise(0.0 if known_noise is None else known_noise, sites, "known_noise"),
            names_of(x),
            names_of(covariates),
        )

    def extended(
        self,
        x: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike | None,
        known_noise: ArrayLike | None,
    ) -> "Observations":
        """With further rows, which are checked against these."""
        x = checks.points("x", aligned("x", x, self.x_names), like=self.x)
        y = checks.per_row("y", y, len(x), np.float64)
        if y.shape[1:] != self.y.shape[1:]:
            wanted = (len(x), *self.y.shape[1:])
            raise ValueError(f"y must have shape {wanted}, as in the fit, but has shape {y.shape}.")
        covariates = like_fitted(covariates, len(x), self.covariates.shape[1], self.covariate_names)
        known = self.new_known_noise(known_noise, x)
        if known.ndim or self.known_noise.ndim or known != self.known_noise:
            old = np.broadcast_to(self.known_noise, len(self.x))
            known = np.append(old, np.broadcast_to(known, len(x)))
        return self._replace(
            x=np.concatenate([self.x, x]),
            y=np.concatenate([self.y, y]),
            covariates=np.concatenate([self.covariates, covariates]),
            known_noise=known,
        )

    def new_known_noise(self, known_noise: ArrayLike | None, rows: ArrayLike) -> np.ndarray:
        if known_noise is None and self.known_noise.any():
            raise ValueError(
                "The model was fitted with known_noise, so a new observation has its own too. "
                "Pass its variance as known_noise, or 0."
            )
        return checks.noise(0.0 if known_noise is None else known_noise, rows, "known_noise")

    def regression(self, mean: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The values (N, r) less any held `mean`, and their design (N, p)."""
        values = self.y.reshape(len(self.x), -1) - (mean or 0.0)
        return values, self.design(self.covariates, constant=mean is None)

    def design(self, covariates: np.ndarray, constant: bool) -> np.ndarray:
        """With a constant, covariates are centred on the data's, lest an offset cost digits."""
        if not constant:
            return covariates
        return np.column_stack(
            [np.ones(len(covariates)), covariates - self.covariates.mean(axis=0)]
        )


def like_fitted(covariates: ArrayLike | None, n: int, count: int, names: Names) -> ArrayLike:
    """The covariates (n, count) of new rows."""
    if covariates is None and count:
        raise ValueError(
            f"covariates are missing: the model was fitted with {count}. "
            "Pass their values at the new points."
        )
    given = _columns(aligned("covariates", covariates, names), n)
    if given.shape[1] != count:
        raise ValueError(
            f"covariates has {given.shape[1]} columns, but the model was fitted with {count}. "
            "Pass the same covariates, measured at the new points."
        )
    return given


def _columns(covariates: ArrayLike | None, n: int) -> ArrayLike:
    if covariates is None:
        return np.zeros((n, 0))
    return checks.per_row("covariates", covariates, n, np.float64).reshape(n, -1)
