import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import jaxchol as jc

MEAN, VARIANCE = np.array([0.0, 1.0, -2.0]), np.array([1.0, 0.25, 4.0])
Y, NOISE = np.array([0.3, 4.0, -7.0]), np.array([0.1, 0.2, 0.3])


def test_scores_follow_their_definitions():
    def crps(law, y):
        below = quad(lambda t: law.cdf(t) ** 2, -np.inf, y)[0]
        return below + quad(lambda t: law.sf(t) ** 2, y, np.inf)[0]

    def pinball(level):
        miss = Y - norm(MEAN, spread).ppf(level)
        return np.maximum(level * miss, (level - 1) * miss).mean()

    spread = np.sqrt(VARIANCE + NOISE)
    expected = jc.Scores(
        mae=8.3 / 3,
        rmse=(34.09 / 3) ** 0.5,
        crps=np.mean([crps(norm(m, s), y) for m, s, y in zip(MEAN, spread, Y, strict=True)]),
        interval_score=(pinball(0.1) + pinball(0.9)) / 0.1,
        coverage=1 / 3,
    )
    assert_allclose(jc.scores(jc.Prediction(MEAN, VARIANCE), Y, NOISE, level=0.8), expected)
    twice = jc.Prediction(np.column_stack([MEAN, -MEAN]), VARIANCE)
    assert_allclose(jc.scores(twice, np.column_stack([Y, -Y]), NOISE, level=0.8), expected)


@pytest.mark.filterwarnings("error")
def test_a_certain_prediction_scores_its_absolute_error():
    result = jc.scores(jc.Prediction([1.0, 2.0], [0.0, 0.0]), [1.0, 5.0])
    assert (result.crps, result.coverage) == (1.5, 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:, None]}, "y must have the shape of prediction.mean"),
        ({"y": [0, np.nan, 0]}, "y must be finite, but row 1"),
        ({"noise": -1.0}, "noise must not be negative"),
        ({"level": 95}, "level must lie between"),
        ({"prediction": MEAN}, "must be a Prediction"),
        ({"prediction": jc.Prediction(MEAN, -VARIANCE)}, "variance must not be negative"),
        ({"prediction": jc.Prediction([], []), "y": []}, "with M > 0"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        jc.scores(**{"prediction": jc.Prediction(MEAN, VARIANCE), "y": Y} | change)
