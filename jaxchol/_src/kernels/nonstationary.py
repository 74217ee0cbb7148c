"""A range and a variance that change from place to place."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, OnFeatures, checked, parts_of
from jaxchol._src.kernels.on_columns import OnColumns
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.sphere import Sphere
from jaxchol._src.kernels.stationary import Stationary
from jaxchol._src.kernels.wrapper import Warp, Wrapper, floating, parameter

_FEWEST, _MOST, _ROWS_FOR_CENTRES = 4, 24, 4096  # centres; between, a third of the root of N
_WIDTH = 0.7  # of a bump, over the distance between neighbouring centres


class LocalScales(NamedTuple):
    """A nonstationary field at each of M points.

    Attributes:
        range: The local lengthscale, shape (M,), or (M, D) for one for each coordinate.
        sd: The local standard deviation, shape (M,).
    """

    range: ArrayLike
    sd: ArrayLike


class Nonstationary(Wrapper, OnFeatures):
    r"""`kernel` with a range and a standard deviation that change smoothly with place.

    At a point with the basis $B$, they are multiplied by $\rho = \exp(B \cdot$ `log_range`$)$ and
    $s = \exp(B \cdot$ `log_sd`$)$. For a scaled distance $r$ in D dimensions, the covariance is

    $$s_a s_b \Big(\frac{\rho_a \rho_b}{m}\Big)^{D / 2} k\Big(\frac{r}{\sqrt m}\Big), \qquad
    m = \frac{\rho_a^2 + \rho_b^2}{2},$$

    after Paciorek and Schervish (2006). `fit` shrinks the coefficients towards zero, by amounts
    that it estimates.

    Args:
        kernel: `Matern` or `SquaredExponential`, alone or inside `Anisotropic`, `Sphere`,
            `SpaceTime`, `OnColumns` or `Warped`.
        centres: Points (C, D) like those of x. The basis is a bump around each, and sums to 1.
            `fit` chooses them if there are none.
        covariates: Columns of x to take as the basis instead, which `kernel` does not see. Any
            `centres` then only give their means and standard deviations.
        log_range: One coefficient for each function of the basis; by default zeros.
        log_sd: Likewise.

    >>> kernel = jc.Nonstationary(jc.Matern(), covariates=1, log_sd=[np.log(2)])
    >>> kernel([[0.0, 0.0], [0.0, 1.0]]).round(6).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    centres: ArrayLike = None
    covariates: int | Sequence[int] = ()
    log_range: ArrayLike = None
    log_sd: ArrayLike = None

    _static = ("centres", "covariates")
    _signed: ClassVar[tuple[str, ...]] = ("log_range", "log_sd")
    _shrunk: ClassVar[tuple[str, ...]] = _signed

    def __post_init__(self) -> None:
        super().__post_init__()
        *wrappers, inner = parts_of(self.kernel)
        are_plain = all(isinstance(part, Warp | SpaceTime) for part in wrappers)
        if not (are_plain and isinstance(inner, Stationary)):
            raise ValueError(
                "Nonstationary needs one Matern or SquaredExponential inside it. In a sum or "
                "product, wrap each term that should change."
            )
        columns = OnColumns(inner, self.covariates).columns if np.size(self.covariates) else ()
        centres = () if self.centres is None else self.centres
        if len(centres):
            with jax.enable_x64(True):
                centres = checks.points("centres", centres).tolist()
        vars(self).update(covariates=columns, centres=tuple(map(tuple, centres)))
        size = np.size(columns) or len(centres)
        for name in self._signed:
            value = getattr(self, name)
            vars(self)[name] = value = parameter(name, np.zeros(size) if value is None else value)
            if value.shape != (size,):
                raise ValueError(
                    f"{name} must have shape ({size},), one number for each of the centres or "
                    f"covariates, but has shape {value.shape}."
                )

    def local_scales(self, x: ArrayLike) -> LocalScales:
        """The range and the standard deviation at points (M, D)."""
        x = checks.points("x", x)
        (ratios, scales), inner = _factors(checked(self, x), x), vars(self._inner)
        ranges = jnp.multiply.outer(ratios, jnp.asarray(inner["lengthscale"]))
        return LocalScales(ranges, scales * inner["variance"] ** 0.5)

    def coordinates(self, x: Array) -> Array:
        # Points of unlike ranges are weakly correlated, however near they are.
        scaled = self.kernel.coordinates(self._seen(x := floating(x)))
        return jnp.column_stack([scaled, jnp.log(_factors(self, x)[0])])

    @property
    def _inner(self) -> Kernel:
        return [*parts_of(self.kernel)][-1]

    def _seen(self, x: ArrayLike) -> ArrayLike:
        """The columns that `kernel` reads."""
        columns = np.ravel(self.covariates).astype(int)
        if not np.isin(columns, range(-x.shape[1], x.shape[1])).all() or len(columns) >= x.shape[1]:
            raise ValueError(
                f"Nonstationary reads the covariates from columns {columns.tolist()} and the "
                f"place from the others, but the points have {x.shape[1]}."
            )
        return x[:, np.setdiff1d(range(x.shape[1]), columns % x.shape[1])] if columns.size else x

    def _places(self, x: ArrayLike) -> ArrayLike:
        """Where the bumps lie: without time, on any sphere, and by no estimated parameter."""
        for part in parts_of(self.kernel):
            if not isinstance(part, SpaceTime | Sphere | OnColumns):
                break
            x = x[:, :-1] if isinstance(part, SpaceTime) else part._moved(x)
        return x

    def _basis(self, x: ArrayLike) -> Array:
        centres: ArrayLike = np.array(self.centres, x.dtype).reshape(-1, x.shape[1])
        if self.covariates:
            x, centres = (a[:, np.ravel(self.covariates)] for a in (x, centres))
            if not len(centres):
                return x
            spread = centres.std(axis=0, keepdims=True)
            return (x - centres.mean(axis=0, keepdims=True)) / (spread + (spread == 0))
        if not len(centres):
            return x[:, :0]
        places, centres = self._places(x), jnp.asarray(self._places(centres))
        units = self._units(centres)[None, None]
        lags = (places[:, None] - centres[None], centres[:, None] - centres[None])
        squares, apart = (((each / units) ** 2).sum(axis=2) for each in lags)
        spacing = jnp.where(apart > 0, apart, jnp.inf).min(axis=1).mean()
        return jax.nn.softmax(-squares / (2 * _WIDTH**2 * spacing), axis=1)

    def _units(self, places: ArrayLike) -> ArrayLike:
        """Coordinates that have their own lengths may have their own units."""
        spread = places.std(axis=0) * np.ndim(vars(self._inner)["lengthscale"])
        return spread + (spread == 0).astype(spread.dtype)

    def _with_centres(self, x: np.ndarray) -> Self:
        """By the maximin order of some rows, unless it has its centres already."""
        if self.centres:
            return self
        if self.covariates:
            centres = x.mean(axis=0) + np.outer([-1, 1], x.std(axis=0))
            return self._replace(centres=tuple(map(tuple, centres.tolist())))
        count = np.clip(math.isqrt(len(x)) // 3, _FEWEST, _MOST)
        x = x[np.random.default_rng(0).permutation(len(x))[:_ROWS_FOR_CENTRES]]
        places = np.asarray(self._places(x))
        places, gaps, picks = places / self._units(places), np.full(len(x), np.inf), list[int]()
        while len(picks) < count and gaps.any():
            picks.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, ((places - places[picks[-1]]) ** 2).sum(axis=1))
        return type(self)(self.kernel, x[picks]) if picks[1:] else self

    def _checked(self, x: ArrayLike) -> Self:
        if self.centres and len(self.centres[0]) != x.shape[1]:
            raise ValueError(f"centres must have {x.shape[1]} columns, as the points have.")
        inner = self.kernel._checked(self._seen(x))
        if not isinstance([*parts_of(inner)][-1], Stationary):
            raise ValueError("Nonstationary cannot change a subclass with methods of its own.")
        return self._replace(kernel=inner)

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        scaled, (ratios, scales) = self.kernel.coordinates(self._seen(x)), _factors(self, x)
        unit = self._inner._replace(lengthscale=1.0)._lifted(scaled)[0]
        heights = scales * ratios ** (scaled.shape[1] / 2)
        return _Paciorek(unit), jnp.column_stack([scaled, ratios * 0.5**0.5, heights])

    def _lagged(self, a: Array, b: Array, squared_lag: Array) -> Array:
        kernel, features = self._lifted(jnp.stack([a, b]))
        return kernel._lagged(*features, squared_lag)  # type: ignore[attr-defined]

    def _started(self, x: ArrayLike, reach: float, variance: float) -> Self:
        return self._replace(kernel=self.kernel._started(self._seen(x), reach, variance))


@compiled()
def _factors(kernel: Nonstationary, x: Array) -> tuple[Array, Array]:
    """Of the range and of the standard deviation."""
    basis = kernel._basis(x)
    return jnp.exp(basis @ kernel.log_range), jnp.exp(basis @ kernel.log_sd)


class _Paciorek(Kernel):
    """A point's features are its scaled coordinates, rho / sqrt(2), and s rho^(D / 2).

    The square is taken for each pair, so that padding, whose features are -1, gives no NaN.
    """

    kernel: Any  # a `Stationary` with a lengthscale of 1

    def evaluate(self, a: Array, b: Array) -> Array:
        return self._lagged(a, b, None)

    def _lagged(self, a: Array, b: Array, squared_lag: Array | None) -> Array:
        rate = jax.lax.rsqrt(a[-2] ** 2 + b[-2] ** 2)
        lags = rate * (a[:-2] - b[:-2])
        return a[-1] * b[-1] * rate ** len(lags) * self.kernel._lagged(lags, 0 * lags, squared_lag)
