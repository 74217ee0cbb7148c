"""A kernel on some of the coordinates."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxchol._src.backend.padding import array_library
from jaxchol._src.kernels.wrapper import Warp


class OnColumns(Warp):
    """`kernel` on these columns of x: one number or several. Negative ones count from the end.

    >>> season = jc.OnColumns(jc.Periodic(12.0), 1)
    >>> (jc.OnColumns(jc.Matern(nu=0.5), 0) * season)([[0, 3]], [[1, 15]]).round(4).item()
    0.3679
    """

    columns: int | Sequence[int]

    _static = ("columns",)

    def __post_init__(self) -> None:
        super().__post_init__()
        columns = np.atleast_1d(self.columns)
        if columns.ndim != 1 or columns.dtype.kind not in "iu" or columns.size == 0:
            raise ValueError(f"columns must be a column's number or several, not {self.columns!r}.")
        vars(self)["columns"] = tuple(columns.tolist())

    def _moved(self, x: Array) -> Array:
        columns = np.atleast_1d(self.columns).tolist()
        if not -x.shape[1] <= min(columns) <= max(columns) < x.shape[1]:
            raise ValueError(
                f"OnColumns reads columns {columns}, but the points have {x.shape[1]}."
            )
        xp = array_library(x)
        x = xp.asarray(x)
        return xp.stack([x[:, column] for column in columns], axis=1)
