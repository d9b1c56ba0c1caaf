"""Released forms of the diagnostics and the report that today's code serves through adapters."""

import numpy as np
import pytest
import torch
from dynlearn.diagnostics import capture, ensemble
from dynlearn.diagnostics.workers import Workers
from dynlearn.numerics.fields import FunctionField
from dynlearn.numerics.integrator import Integrator
from dynlearn.readers import options
from dynlearn.report.findings import Drawing
from matplotlib.figure import Figure
from scipy.spatial import KDTree

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
DECAY, SOLVER = FunctionField(lambda u: -u), Integrator("rk4", 0.1)


def test_an_ensemble_of_a_field_under_a_plan():
    plan = ensemble.Plan(SOLVER, 0, 20, 1, np.array([[-1.0], [1.0]]))
    found = ensemble.run_ensemble(DECAY, torch.ones(2, 1).double(), plan, Workers())
    assert plan.duration == 2 and found.exponents == pytest.approx(-np.ones((2, 1)), rel=1e-5)
    older = ensemble.Ensemble(*list(found.arrays().values())[:13])
    assert older.stretches.shape == older.last.shape == (2, 0)


def test_a_capture_scan_of_a_field():
    rule = capture.CaptureRule(KDTree([[0.0]]), np.ones(1), 0, support_distance=1)
    trial = (torch.zeros(2, 1).double(), torch.ones(1), [1, 100], SOLVER, 20)
    assert capture.capture_scan(DECAY, *trial, rule=rule, workers=Workers()).captured == [0, 2]


def test_a_drawing_that_is_given_its_caption():
    drawing = Drawing("name", "Title", None, lambda run: Figure(), "Caption")
    assert drawing.note == drawing.draw(None).get_label() == "Caption"


def test_options_are_checked():
    found = options.check_options("0.5", False, None, "x", None, None, None)
    assert (found.dt, found.columns) == (0.5, ["x"])
