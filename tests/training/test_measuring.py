"""The callbacks that measure the Lyapunov spectrum, W¹ and the Hessian's norm."""

import numpy as np
import pandas as pd
import pytest
from lightning import Callback

import dynlearn
from dynlearn.evaluation import context
from tests.grids.pdes import complex_start, ginzburg_landau
from tests.helpers import SMALL_EVALUATION, metrics, train, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
NAMES = {"lyapunov": "val/lambda1", "wasserstein": "val/w1", "hessian_norm": "val/hessian_norm"}
EVERY = {f"callbacks.{name}.every": 2 for name in NAMES}


@pytest.mark.slow
def test_measuring_during_training_shares_its_rollouts_and_changes_no_weight(monkeypatch):
    plain, labels, roll = train(*SMALL_EVALUATION, folder="plain"), [], context.roll_ensemble
    monkeypatch.setattr(context, "roll_ensemble", lambda *x: labels.append(x[-1]) or roll(*x))
    keys = [f"{key}={x}" for key, x in EVERY.items()]
    folder = train(*SMALL_EVALUATION, *keys, "logger=csv", "trainer.keep=last")
    assert labels.count("Learned spectrum") == 3  # at steps 2 and 4, and for the verdict
    assert weights(folder) == weights(plain)
    logged, final = pd.read_csv(next(folder.rglob("metrics.csv"))), metrics(folder)
    curves = {key: logged.dropna(subset=key).set_index("step")[key] for key in NAMES.values()}
    assert all(list(x.index) == [2, 4] for x in curves.values())
    with_outliers = final.get("with_outliers/w1/paired") or final["w1/paired"]
    assert curves["val/w1"][4] == pytest.approx(with_outliers)
    assert curves["val/hessian_norm"][4] == pytest.approx(final["hessian_norm/mean"], rel=0.2)


def test_a_callback_that_is_dropped_measures_nothing():
    found = metrics(train(*SMALL_EVALUATION, "callbacks.hessian_norm=null"))
    assert found["hessian_norm/mean"] is None and found["w1/floor"] is not None


class Watcher(Callback):
    def on_train_end(self, trainer, module):
        self.seen = {key: float(trainer.callback_metrics[key]) for key in NAMES.values()}


def watched(step, u0, dt, keys, steps):
    keys = keys | dict.fromkeys(EVERY, steps) | {"trainer.max_steps": steps}
    watcher, keys = (
        Watcher(),
        keys | {"evaluation.members": 2, "evaluation.duration": 400 * (dt or 1)},
    )
    model = dynlearn.fit(step, u0, dt, overrides=keys, callbacks=watcher, progress=False)
    return watcher.seen, model.record.metrics["simulator/calls"]


@pytest.mark.slow
def test_a_black_box_is_measured_without_a_call_or_an_evaluation():
    keys = {"system": "map", "system.max_calls": 1000, "model": "mlp", "recipe": "precise"}
    seen, calls = watched(
        lambda u: [1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]], [0.1, 0.1], None, keys, 20
    )
    assert seen["val/lambda1"] == pytest.approx(0.419, abs=0.08) and calls <= 750
    assert seen["val/hessian_norm"] == pytest.approx(2.8, rel=0.05)


@pytest.mark.slow
def test_a_noisy_model_that_is_measured_ends_as_one_that_is_not():
    def trained(keys):
        draw = np.random.default_rng(0).standard_normal
        keys |= {"system": "map", "system.stochastic": True, "system.max_calls": 600}
        keys |= {"trainer.max_steps": 20}
        return dynlearn.fit(lambda u: 0.6 * u + draw(1), [0.0], overrides=keys, progress=False)

    plain, measured = trained({}).tensors(), trained(dict.fromkeys(EVERY, 10)).tensors()
    assert plain.keys() == measured.keys() and all(plain[x].equal(measured[x]) for x in plain)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*nothing is evaluated")
def test_a_noisy_path_and_a_grid_are_measured_too():
    draw = np.random.default_rng(0).standard_normal
    keys = {"system": "map", "system.stochastic": True, "system.max_calls": 2000}
    seen, _ = watched(lambda u: 0.6 * u + draw(1), [0.0], None, keys, 100)
    assert seen["val/lambda1"] == pytest.approx(np.log(0.6), abs=0.2)
    assert seen["val/w1"] < 0.1  # without its noise, the model would come to rest
    keys = {"system": "stepper", "system.grid": ["periodic"], "system.max_calls": 200}
    seen, _ = watched(ginzburg_landau(48, 24), complex_start(48), 0.2, keys, 200)
    assert np.isfinite([seen["val/lambda1"], seen["val/w1"]]).all()
