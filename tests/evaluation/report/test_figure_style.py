from itertools import pairwise

import numpy as np
import pytest

from dynlearn.analysis.figure_style import panels, styled
from dynlearn.evaluation.report.attractor import curvature
from dynlearn.evaluation.report.findings import Findings


@pytest.mark.slow
@pytest.mark.parametrize("power", [-7, -3, -2, -1, 0, 2, 3, 7])
@pytest.mark.parametrize("columns", [3, 4])
def test_tick_labels_keep_apart_in_any_units(power, columns):
    with styled():
        figure, row = panels(columns, columns)
        for axes, reach in zip(row, np.array([1, 3, 6, 8]) * 10.0**power, strict=False):
            axes.plot([-reach, reach], [-reach, reach])
            axes.set(xlabel="u1", ylabel="u2")
        figure.draw_without_rendering()
        for axes in row:
            boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
            assert len(boxes) > 2
            assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_constant_curvature_has_one_colour_in_every_panel():
    rng = np.random.default_rng(0)
    states, norms = rng.normal(size=(50, 3)), np.full(50, 2.0)
    norms[0] += 1e-15
    arrays = {"reference/trace": states, "learned/trace": states, "hessian_norm/trace": norms}
    figure = curvature(Findings({}, {}, arrays | {"names": np.array(list("xyz"))}))
    shades = [panel.collections[0].norm(norms) for panel in figure.axes[:3]]
    np.testing.assert_allclose(shades, 0.5, atol=1e-6)
