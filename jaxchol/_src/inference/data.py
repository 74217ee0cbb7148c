"""From the data that the pure functions are given to the values that a target kriges."""

import numpy as np

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import padded, unpadded
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.posterior import latent_given
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.inference.latent import kriging_data_of, pseudo_observations
from jaxchol._src.inference.likelihood import less_mean
from jaxchol._src.inference.refinement import refined
from jaxchol._src.inference.shared import KrigingData, k_of_columns, with_shared
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.absent import filled_in
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.thin import selected_pattern


def kriging_data(
    kernel: Kernel, rows: tuple, k: int, shared: int, steps: int, mesh: Devices
) -> KrigingData:
    """`rows` are the arguments x, y, noise, family and offset of `predict`."""
    (x, y, noise, family, offset), shared = rows, checks.count("shared", shared)
    x, noise, y, offset = filled_in(x, noise, y, offset)
    field, n, steps = Field(checked(kernel, x), x, noise), len(x), checks.count("refine", steps)
    own_k, is_latent = k_of_columns(k, n), not (isinstance(family, str) and family == "gaussian")
    checks.within_limits(n, k, shared)
    if is_latent:
        if checks.is_traced(noise) or noise.any():
            raise ValueError("noise is for Gaussian data. A family has its own, so drop it.")
        prior, (values, noise) = pseudo_observations(field, y, family, offset, own_k, shared, mesh)
    else:
        y = checks.per_row("y", y, n, x.dtype)
        y = less_mean(y, checks.each_or_all("offset", offset, n, x.dtype))
        field.refuse_exact_repeats()
        if not (shared or steps):
            return KrigingData(field, y, shape=y.shape[1:])
        pattern = selected_pattern(field, shared, own_k, mesh)
        values, noise = padded((y.reshape(n, -1), noise))
        layout = Layout.of(x, np.arange(n, dtype=np.int32), pattern, False, mesh)
        prior = Prior.of(field.kernel, layout, mesh)
    refinement, values = refined(prior, noise, values, steps, mesh)[:2] if steps else (None, values)
    far = refinement.of() if refinement else None
    if is_latent:
        given = latent_given(prior, noise, values)
        return kriging_data_of(field.kernel, prior.layout, given, n)._replace(far=far)
    values = unpadded(values, n)
    data = with_shared(field, values, pattern, mesh) if shared else KrigingData(field, values)
    return data._replace(shape=y.shape[1:], far=far)
