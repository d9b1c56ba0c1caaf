"""Programs against release 0.1's inner modules, whose contents have other homes."""

import numpy as np
import pytest
import torch

from dynlearn.config.checks import automatic_keys, validate
from dynlearn.config.compose import compose
from dynlearn.evaluation.rollouts import forecast, power
from dynlearn.experiment.build import load, network_of
from dynlearn.experiment.calibration import calibrate, given_scale
from dynlearn.experiment.limits import method_of, validation_size
from dynlearn.experiment.onnx import export_onnx
from dynlearn.experiment.pilot import explore
from dynlearn.experiment.setup import build_system
from dynlearn.experiment.trajectories import spread_evenly
from dynlearn.progress import silent
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import write_model
from dynlearn.systems.custom import Custom, TorchSimulator, UserFunction, known_part
from dynlearn.systems.simulator import BlackBox, Scipy
from dynlearn.systems.user import CallLog, start_state
from dynlearn.systems.user_code import count_matches, describe, load_function
from tests.helpers import train

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
U = torch.tensor([[1.0, 2.0]], dtype=torch.float64)


def test_a_model_is_loaded_changed_stored_and_exported():
    folder = RunFolder(train())
    network = network_of(load(folder.path))
    network.output_scale.zero_()
    write_model(folder, network)
    torch.testing.assert_close(load(folder.path)(torch.ones(3)), network.output_shift)
    assert export_onnx(folder) < 1e-6 and folder.onnx.exists()
    assert (forecast.__name__, power.__name__) == ("forecast", "power")


def test_a_system_is_built_explored_and_calibrated():
    config = compose(["system.scale=2", "data.batch_size=8", "method=jac"])
    system, settings = build_system(config), validate(config)
    pilot = explore(system, np.array([-5.8, -8.2, 19.5]), 2000, silent)
    np.testing.assert_allclose(pilot.scale, [7.9, 9.0, 8.6], rtol=0.15)
    found = calibrate(system, settings, automatic_keys(config), silent)
    assert found.values["evaluation.exponents"] == 3
    assert given_scale(settings, 3).tolist() == [2, 2, 2] and validation_size(settings) == 32
    assert method_of(settings).highest_order == 1
    assert len(spread_evenly(torch.arange(10), 4)) == 4


def test_simulators_count_their_calls():
    box = BlackBox(lambda t, u: u**2, 2, jac=lambda t, u: np.diag(2 * u))
    simulator = TorchSimulator(UserFunction("system.field", torch.square), 2, None)
    for field in (box, simulator):
        assert field(U).tolist() == [[1, 4]] and field.rhs(0, U[0].numpy()).tolist() == [1, 4]
        field.spend(3)
        assert isinstance(field.log, CallLog) and field.log.calls == 5
        assert field.jacobian(U).tolist() == [[[2, 0], [0, 4]]]
    for system in (Scipy(lambda t, u: u**2, [1, 1]), Custom(torch.square, [1, 1])):
        assert system(U).tolist() == [[1, 4]]
    assert known_part(torch.neg, start_state([1, 1]))(U).tolist() == [[-1, -2]]


def test_functions_are_found_and_checked():
    assert load_function("key", "math:sin", ("x",))(0) == 0 and count_matches(divmod, 2)
    with pytest.raises(ValueError, match=r"must take \(t, u\). Hint"):
        load_function("key", "math:sin", ("t", "u"), "Hint")
    assert describe(KeyError(1)) == "KeyError: 1"
