"""Calibration returns a new problem, and leaves the user's system as it was."""

import dataclasses

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.dynamics.stepping import FieldStepping, MapStepping
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.systems.problem import Problem
from tests import zoo

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


@pytest.mark.slow
def test_the_system_is_not_changed():
    system = dynlearn.make_system("scipy", field=zoo.cycle, u0=[1, 0], dt=0.1)
    before, scale = Problem.of(system), system.simulator.scale.clone()
    keys = ["system=scipy", "system.dt=0.1", "system.learn_as=map", "data.calls=1500"]
    problem = prepare(compose(keys), system=system).problem
    assert Problem.of(system) == before and system.simulator.scale.equal(scale)
    assert problem.stepping == MapStepping() and system.stepping == FieldStepping()
    np.testing.assert_allclose(problem.simulator.scale, 0.5**0.5, rtol=0.05)
    assert problem.calls_asked == system.cost()["calls"] > 1000  # the count is shared
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.known = None


def test_each_stepping_knows_its_samples():
    u = torch.tensor([[0.6, 0.8]], dtype=torch.float64)
    field = dynlearn.make_system("scipy", field=zoo.cycle, u0=[1, 0], dt=0.1)
    stepper = dynlearn.make_system("stepper", step=zoo.turn, u0=[1, 0], dt=0.1)
    turned = [np.cos(np.arctan2(0.8, 0.6) + 0.1), np.sin(np.arctan2(0.8, 0.6) + 0.1)]
    np.testing.assert_allclose(field.stepping.values(field, u)[0], [-0.8, 0.6], atol=1e-12)
    np.testing.assert_allclose(stepper.stepping.values(stepper, u)[0], turned)
    np.testing.assert_allclose(field.rates(u)[0], [-0.8, 0.6], atol=1e-12)
    np.testing.assert_allclose(stepper.rates(u)[0], (turned - u[0].numpy()) / 0.1)
