"""`jaxchol demo`, on a corner of its terrain."""

import re

import numpy as np
import pytest
from matplotlib.image import imread

from jaxchol._cli import main
from jaxchol._cli.commands import demo


def test_the_terrain_is_in_kilometres_and_metres():
    points, elevation = demo.terrain()
    assert points.shape == (*elevation.shape, 2)
    assert elevation.size == 138_632
    # Three seconds of arc, at 36.6 degrees north.
    np.testing.assert_allclose(points[1, 1], [0.0744, 0.0927], atol=1e-4)


def test_the_demo_predicts_held_out_terrain(tmp_path, monkeypatch, capsys):
    points, elevation = (array[:50, :50] for array in demo.terrain())
    monkeypatch.setattr(demo, "terrain", lambda: (points, elevation))
    monkeypatch.chdir(tmp_path)

    assert main(["demo"]) == 0
    printed = capsys.readouterr().out

    def figure(label):
        return float(re.search(rf"^  {label} +(\S+)", printed, re.MULTILINE)[1])

    assert "2,375 held-out" in printed
    assert 0 < figure("RMSE") < elevation.std() / 3
    assert 0.88 < figure("95% coverage") < 1
    assert figure("conditional selection") == pytest.approx(figure("nearest neighbours"), rel=0.02)
    assert imread("jaxchol-demo.png").std() > 0.1
