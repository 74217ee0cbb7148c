"""The optimisers, on functions whose maxima are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxchol._src.models.estimation.optimisers import climb
from jaxchol._src.models.estimation.results import Evaluation

WIDE = np.full(2, -30.0), np.full(2, 30.0)
RIDGE = np.array([[1e4, -9990], [-9990, 1e4]])


def quadratic(information=RIDGE, slope=1.0, wall=np.inf):
    """With its maximum at (3, 4), and NaN beyond the wall."""

    def evaluate(point):
        evaluate.count += 1
        error = point - [3, 4] + (np.nan if point[1] > wall else 0)
        return Evaluation(-error @ RIDGE @ error / 2, -slope * RIDGE @ error, information)

    evaluate.count = 0
    return evaluate


@pytest.mark.parametrize(("factor", "most"), [(1, 6), (0.2, 15), (5, 15)])
def test_few_steps_even_with_the_wrong_information(factor, most):
    evaluate = quadratic(factor * RIDGE)
    point, converged = climb(evaluate, np.zeros(2), WIDE, 1e-6, 200)
    assert converged and evaluate.count <= most
    assert_allclose(point, [3, 4], atol=1e-3)


@pytest.mark.parametrize("information", [RIDGE, None], ids=["scoring", "L-BFGS"])
def test_bounds_and_steps_into_nan(information):
    point, converged = climb(quadratic(information), np.zeros(2), (WIDE[0], [2.0, 30]), 1e-6, 200)
    assert converged
    assert_allclose(point, [2, 3.001], atol=1e-3)
    rough = None if information is None else RIDGE / 9
    point, converged = climb(quadratic(rough, wall=4.01), np.array([3.0, 3.5]), WIDE, 1e-6, 200)
    assert converged
    assert_allclose(point, [3, 4], atol=1e-2)


@pytest.mark.parametrize("fault", [{"slope": -1.0}, {"wall": 2.0}])
def test_a_wrong_gradient_or_a_wall_is_not_convergence(fault):
    assert not climb(quadratic(**fault), np.zeros(2), WIDE, 1e-6, 200)[1]
