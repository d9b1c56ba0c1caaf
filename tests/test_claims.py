"""The statistics of the study of the paper's claims, against exact answers."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from benchmarks.capture_margin import capture_threshold, count_captured
from benchmarks.pages import seeds
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.flow import Flow
from dynlearn.dynamics.integrator import Integrator
from dynlearn.evaluation.statistics.capture import CaptureRule


def test_the_median_of_twenty_lies_between_the_sixth_and_the_fifteenth():
    assert seeds.median(np.arange(20, 0, -1)) == (10.5, 6, 15)
    assert seeds.median([*range(1, 13), *[np.inf] * 8]) == (10.5, 6, np.inf)
    assert seeds.median([1, 2, 3, 4, 5]) == (3, -np.inf, np.inf)


def test_no_outlier_in_twenty_seeds_still_allows_one_seed_in_six():
    assert seeds.share(0, 20) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 20)))


def test_the_sign_test_leaves_out_ties_and_needs_six_wins():
    assert seeds.contest([0, 0, 3, np.inf], [1, 1, 2, np.inf]) == (2, 1)
    found = [seeds.verdict(*x) for x in ((0, 0), (5, 0), (6, 0), (14, 6), (15, 5), (5, 15))]
    assert found == ["not shown", "not shown", "holds", "not shown", "holds", "does not hold"]


def test_the_threshold_is_the_edge_of_a_basin():
    """From above 1, u' = −u(u − 1)(u − 2) goes to 2 and never returns to 0."""
    flow = Flow.plain(FunctionField(lambda u: -u * (u - 1) * (u - 2)), Integrator("rk4", 0.2), 1)
    rule = CaptureRule(KDTree([[0.0]]), np.ones(1), localised_radius=0, support_distance=0.5)
    states, up = torch.linspace(-0.095, 0.095, 20).double()[:, None], torch.ones(1)
    # Half are captured at 1 and none at 0.5, so the line between them reaches 1% at 0.51.
    assert capture_threshold(flow, states, up, [0, 0.5, 1, 1.5], rule) == pytest.approx(0.51)
    assert capture_threshold(flow, states, -up, [0, 0.5, 1], rule) == np.inf


def test_a_rollout_that_returns_late_is_not_captured():
    flow = Flow.plain(FunctionField(lambda u: -u / 10), Integrator("rk4", 0.5), 1)
    rule = CaptureRule(KDTree([[0.0]]), np.ones(1), localised_radius=0, support_distance=1)
    # At t = 60 they are at 0.001, 0.25 and 2.5.
    assert count_captured(flow, torch.tensor([[0.5], [100.0], [1000.0]]).double(), rule) == 1
