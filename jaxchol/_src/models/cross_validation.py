"""Predict each fold of the rows from a fit to the others."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxchol._src.backend.compiling import at_once
from jaxchol._src.backend.padding import pad_rows, padding_alike
from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import in_range, known_of
from jaxchol._src.families.names import family_of
from jaxchol._src.geometry.repeats import distinct_sites, first_at_site
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, columns_of
from jaxchol._src.inputs.groups import Encoded
from jaxchol._src.inputs.labels import Label, labels_of, meaning
from jaxchol._src.kernels.base import Kernel, parts_of
from jaxchol._src.kernels.on_columns import OnColumns
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.wrapper import Numbered
from jaxchol._src.models.fit import fit
from jaxchol._src.models.specification.observations import Observations

_MOST_GRID_COLUMNS, _FEWEST_ON_GRID = 4, 16


def cross_validate(
    kernel: Kernel, x: ArrayLike, y: ArrayLike, *, folds: int | ArrayLike = 5, **options: Any
) -> Prediction:
    r"""Predict each row from a `fit` to the rows of all other folds.

    For a row $i$ in fold $F$, the result has the mean and variance of $\eta_i$ given $y_j$ for all
    $j \notin F$, with every parameter estimated from those rows alone. Like the result of
    `Model.predict`, it is noise-free, on the link scale and without the offset.

    Args:
        kernel: The form of the field's covariance.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,) or (N, r).
        folds: A count, to deal whole sites into so many folds at random, the same way each time.
            A site keeps all its rows, also if x has a time, a depth or a covariate.
            Or a label of any kind for each row, shape (N,). With shape (N, c), each distinct row
            of labels is a fold, so `x // 100` makes square blocks.
        **options: As in `fit`. Those with a value for each row are split with the rows:
            `covariates`, `groups`, `offset`, `known_noise`, `noise_covariates`, and a family's
            trials or limits.

    Returns:
        A `mean` shaped like y and a `variance` of shape (N,), for `scores` or `Model.scores`.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 200)
    >>> y = np.sin(x) + 0.1 * rng.normal(size=200)
    >>> round(jc.scores(jc.cross_validate(jc.Matern(), x, y, folds=4), y).rmse, 1)
    0.1
    """
    untraced = at_once("cross_validate", "Call it first.", kernel, x, y, folds, options)
    family, mesh = family_of(options.pop("family", "gaussian")), options.get("mesh")
    by_row = {n: options.pop(n, None) for n in ("covariates", "known_noise", "offset", "groups")}
    with untraced, jax.enable_x64(True):
        # Checked whole, so that a message numbers the rows as the caller does.
        data = Observations.checked(x, y, **by_row)
        data = data.with_noise_covariates(options.pop("noise_covariates", None))
        known, sites = known_of(family, data.y), first_at_site(data.x)
        stations = first_at_site(station_columns(data.x, _trailing_columns(kernel)))
        if data.y.ndim == 1 and type(family) is not Gaussian:
            in_range(family, data.y, known)
        numbers, names = _folds(folds, stations)
        _refuse_lone_levels(data, numbers, names)

        mean, variance = np.empty_like(data.y), np.empty(len(data.x))
        sizes = np.bincount(numbers)
        sites_left = [len(np.unique(sites[numbers != number])) for number in range(len(names))]
        with padding_alike((len(sites) - sizes).tolist(), sites_left):
            for number, name in enumerate(names):
                is_held = numbers == number
                seen = data.at(~is_held)
                new = data.at(pad_rows(np.flatnonzero(is_held), max(sizes)))
                own = {"offset": seen.offset, "known_noise": seen.known_noise, **_terms(seen)}
                own["noise_covariates"] = seen.noise_covariates
                own["family"] = family._with_known(known[~is_held] if known.ndim else known)
                try:
                    model = fit(kernel, seen.x, seen.y, **own, **options)
                    prediction = model.predict(new.x, **_terms(new), mesh=mesh)
                except ValueError as error:
                    raise ValueError(f"In the fit without fold {name}: {error}") from None
                if not model.converged:
                    warnings.warn(f"The fit without fold {name} did not converge.", stacklevel=2)
                mean[is_held], variance[is_held] = (a[: sizes[number]] for a in prediction)
    return Prediction(mean, variance)


def station_columns(x: np.ndarray, trailing: int) -> np.ndarray:
    """The columns of x that name a row's site. Its other rows would give away a held-out one.

    The last `trailing` columns are known to hold times or outputs. Among the rest, two neighbours
    name a site if their values recur together: each value of one with about one of the other, or
    as the first two of up to four columns. Any others then hold times, depths or covariates.
    """
    places = x[:, : x.shape[1] - trailing]
    if not places.size or (places == places[0]).all():  # a single station's series
        return x[:, : places.shape[1] + 1]
    n, width = places.shape
    for i in range(width - 1) if width > 2 else ():
        pairs = len(distinct_sites(places[:, i : i + 2])[0])
        fewest = min(len(np.unique(column)) for column in places.T[i : i + 2])
        is_grid = i == 0 and width <= _MOST_GRID_COLUMNS and _FEWEST_ON_GRID <= pairs <= n / 2
        if is_grid or 2 < pairs < min(n, 1.5 * fewest):
            return places[:, i : i + 2]
    return places


def _trailing_columns(kernel: Kernel) -> int:
    kinds = Numbered, SpaceTime
    parts = list(parts_of(kernel)) if isinstance(kernel, Kernel) else []
    is_picked = any(isinstance(part, OnColumns) for part in parts)  # then they may stand anywhere
    found = [any(isinstance(part, kind) for part in parts) for kind in kinds]
    return found[0] + (found[1] and not is_picked)


def shuffled(columns: Sequence[ArrayLike], seed: int) -> np.ndarray:
    """Each row's number among the distinct rows, which are put in a random order."""
    numbers = _numbered(columns)
    return np.argsort(np.random.default_rng(seed).permutation(numbers.max() + 1))[numbers]


def _numbered(columns: Sequence[ArrayLike]) -> np.ndarray:
    """Each row's number among the distinct rows, in order of appearance."""
    places: dict[tuple, int] = {}
    return np.array([places.setdefault(row, len(places)) for row in zip(*columns, strict=True)])


def _folds(folds: ArrayLike, sites: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The number of each row's fold, and the folds' names."""
    if not (np.ndim(folds) or isinstance(folds, str)):  # a column's name is no count
        count, places = checks.count("folds", folds, least=2), shuffled([sites.tolist()], 0)
        if count > places.max() + 1:
            raise ValueError(f"folds is {count}, but x has {places.max() + 1} sites. Lower it.")
        return places % count, [str(number) for number in range(count)]
    checks.one_row_a_point("folds", np.shape(folds), len(sites))
    columns = [
        labels_of("folds", f"column {i}", c) for i, c in enumerate(columns_of(folds) or [folds])
    ]
    meanings: dict[Label, Hashable] = {a: meaning(a) for column in columns for a in set(column)}
    numbers = _numbered([[meanings[label] for label in column] for column in columns])
    labels = [[column[row] for column in columns] for row in np.unique(numbers, True)[1]]
    names = [
        ", ".join(repr(str(c)) if isinstance(c, str) else str(c) for c in row) for row in labels
    ]
    if len(names) == 1:
        raise ValueError(
            f"folds puts every row in fold {names[0]}, which leaves none to fit. "
            "Give at least two labels, or a count."
        )
    return numbers, names


def _refuse_lone_levels(data: Observations, numbers: np.ndarray, names: list[str]) -> None:
    """Before any fit is spent."""
    for number, name in enumerate(names):
        if data.groups is not None and not np.ptp(data.groups[numbers != number], axis=0).all():
            raise ValueError(
                f"groups has a factor with only one level outside fold {name}, which tells nothing "
                "of its variance. Drop that factor, or change the folds."
            )
    start = 0
    for column, levels in enumerate(data.coding.levels):
        stop = start + (len(levels) - 1 if levels else 1)
        codes, start = data.covariates[:, start:stop] @ np.arange(1, stop - start + 1), stop
        for code, level in enumerate(levels or ()):
            if len(homes := np.unique(numbers[codes == code])) == 1:
                title = repr(data.coding.names[column]) if data.coding.names else column
                raise ValueError(
                    f"covariates has the level {level!r} of column {title} only in fold "
                    f"{names[homes[0]]}, so the other folds cannot estimate its coefficient. "
                    "Merge it with another level, pass the column as groups, or change the folds."
                )


def _terms(data: Observations) -> dict[str, ArrayLike]:
    """For `fit` and `predict`. Every fold has all the groups' levels, and so the same shapes."""
    terms: dict[str, ArrayLike] = {"covariates": data.covariates} if data.covariates.size else {}
    return terms if data.groups is None else terms | {"groups": Encoded(data.grouping, data.groups)}
