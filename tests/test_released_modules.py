"""Programs against release 0.1's inner modules, whose contents have other homes."""

import numpy as np
import pytest
import torch
from dynlearn.calibration.budget import calls_per_answer
from dynlearn.calibration.survey import survey
from dynlearn.diagnostics.ensemble import Ensemble, observed_ensemble, record
from dynlearn.diagnostics.failures import Failures, Limits, classify
from dynlearn.diagnostics.lyapunov_checks import Evidence, find_problems, mean_divergence
from dynlearn.diagnostics.workers import Workers
from dynlearn.experiment.build import load, network_of
from dynlearn.experiment.calibration import calibrate, given_scale
from dynlearn.experiment.limits import method_of, validation_size
from dynlearn.experiment.onnx import export_onnx
from dynlearn.experiment.pilot import Pilot, explore
from dynlearn.experiment.setup import Experiment, build_system, prepare
from dynlearn.experiment.trajectories import reference_diverged, simulate, spread_evenly
from dynlearn.numerics.integrator import Integrator
from dynlearn.runs.folder import RunFolder
from dynlearn.runs.weights import write_model
from dynlearn.systems.custom import Custom, TorchSimulator, UserFunction, known_part
from dynlearn.systems.simulator import BlackBox, Scipy
from dynlearn.systems.user_code import count_matches, describe, load_function

from dynlearn.config.checks import automatic_keys, validate
from dynlearn.config.compose import compose
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.results import Results
from dynlearn.evaluation.rollouts import forecast, power
from dynlearn.progress import silent
from dynlearn.systems.user import CallLog, CountedField, UserSystem, start_state
from tests import zoo
from tests.helpers import SMALL_EVALUATION, TINY, train

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice", "ignore::DeprecationWarning")
U = torch.tensor([[1.0, 2.0]], dtype=torch.float64)


def test_a_model_is_loaded_changed_stored_and_exported():
    folder = RunFolder(train())
    network = network_of(load(folder.path))
    network.output_scale.zero_()
    write_model(folder, network)
    torch.testing.assert_close(load(folder.path)(torch.ones(3)), network.output_shift)
    assert export_onnx(folder) < 1e-6 and folder.onnx.exists()


def test_an_experiment_is_prepared_and_its_forecasts_measured():
    experiment = prepare(compose([*TINY, *SMALL_EVALUATION]))
    system, results = experiment.system, Results(["x", "y", "z"], False)
    context = Context(
        experiment=experiment, model=system.surrogate(system.target), workers=Workers()
    )
    forecast(context, results)
    power(context, results)
    assert isinstance(experiment, Experiment) and experiment.survey is None is experiment.answers
    np.testing.assert_allclose(results.arrays["power/learned"], results.arrays["power/reference"])


def test_the_stages_of_calibration_change_the_system():
    settings = validate(compose(["system=scipy", "system.dt=0.1", "data.calls=300"]))
    system = Scipy(zoo.cycle, [1, 0], dt=0.1)
    found = survey(system=system, settings=settings, progress=silent)
    assert found.calls == 300 == pytest.approx(len(torch.cat([*found.answers.values()])), rel=0.2)
    np.testing.assert_allclose(system.simulator.scale, 0.5**0.5, rtol=0.2)
    assert not system.stepped and calls_per_answer(system=system, settings=settings, order=1) == 3
    system.steps_by(Integrator("lsoda", 0.1))
    assert system.stepped and system.calibrated and system.calls_left == np.inf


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


class Decay(CountedField):
    def forward(self, u):
        self.spend(u[..., 0].numel())
        return -u


def test_a_counted_field_of_ones_own_becomes_a_system():
    system = UserSystem(field=Decay(dim=2, max_calls=100), u0=U[0], known=None, names=["p", "q"])
    assert system(U).tolist() == [[-1, -2]] and system.cost()["calls"] == 1
    assert system.names == ["p", "q"] and system.has_field and not system.reproducible
    system.simulator.verify(U, U[:, None], period=1.0)
    with pytest.raises(ValueError, match="autonomous"):
        BlackBox(lambda t, u: u * np.cos(t), 2).verify(U, U[:, None], period=1.0)


def test_helpers_take_a_field_and_a_solver():
    config = compose(["system.scale=1", "system.transient=0.1", "data.duration=0.5"])
    system, settings, solver = build_system(config), validate(config), Integrator("rk4", 0.01)
    starts = torch.tensor([[1.0, 2, 20], [3, 1, 25]], dtype=torch.float64)
    exact = solver.rollout(system, starts, 60)
    paths = record(system, starts, solver, 60, 2, 3, lambda done: None)
    np.testing.assert_allclose(paths, exact[:, ::2], rtol=1e-10)
    training, validation = simulate(system, starts, solver, settings, silent)
    torch.testing.assert_close(training.states[-1], exact[0, -1])
    assert mean_divergence(system, exact)[0] == pytest.approx(-41 / 3)
    assert "rk4 steps of 0.01" in str(reference_diverged(integrator=solver))
    blocks = Workers().split(field=system, starts=starts, k=0)
    assert Workers(2).map("Rows", system, lambda rows, tick: len(rows), blocks, 1) == [1, 1]
    experiment = Experiment(config, settings, system, training, validation, torch.ones(3))
    assert experiment.config is config and experiment.dtype == torch.float64


def test_records_are_made_of_their_first_fields():
    bounds = np.array([[-1.0], [1.0]])
    wave = observed_ensemble(np.sin(np.arange(200.0))[:, None], bounds, 1.0).arrays()
    ensemble = Ensemble(*list(wave.values())[:13])
    limits = Limits(-2 * np.ones(1), 2 * np.ones(1), np.ones(1), 3 * np.ones(1), 1.0)
    assert classify(ensemble, limits).collapsed == 1 and ensemble.trace.shape == (1, 200, 1)
    assert Failures(1, 2, 3, 4, 10, np.zeros(10)).total == 10
    assert Pilot(np.zeros((2, 1)), np.ones(1), 1.0, 2.0, False).settling == 2
    rates, mean = torch.ones(1, 1, 1), torch.ones(1)
    seen = torch.rand(2, 1, 2, dtype=torch.float64)
    evidence = Evidence(Decay(2, None), rates, mean, mean, seen, 0, 0 * mean, False, None)
    assert ["too short" in problem for problem in find_problems(evidence)] == [True]
