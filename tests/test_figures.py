"""What the report's figures show."""

import numpy as np

from dynlearn.report.attractor import curvature
from dynlearn.report.findings import Findings


def test_a_constant_curvature_has_one_colour_in_every_panel():
    rng = np.random.default_rng(0)
    states, norms = rng.normal(size=(50, 3)), np.full(50, 2.0)
    norms[0] += 1e-15
    arrays = {"reference/trace": states, "learned/trace": states, "hessian_norm/trace": norms}
    figure = curvature(Findings({}, {}, arrays | {"names": np.array(list("xyz"))}))
    shades = [panel.collections[0].norm(norms) for panel in figure.axes[:3]]
    np.testing.assert_allclose(shades, 0.5, atol=1e-6)
