import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.evaluation import context
from dynlearn.evaluation.statistics.workers import Workers
from dynlearn.sampling.pipeline.prepare import prepare
from tests.helpers import SMALL_EVALUATION, command, config, contents, metrics, record, train


def test_every_diagnostic_reports_a_number(lorenz63_run):
    found = metrics(lorenz63_run)
    assert {key for key, value in found.items() if value is None} == {
        "w1/sites",
        "fresh/uncovered",
        "capture/threshold_high",
        "random_capture/threshold_high",
    }
    assert "lyapunov/least" not in found  # a field's exponents have no lower limit
    assert found["cross_loss/jac"] == pytest.approx(found["heldout/data"] + found["heldout/jac"])
    assert found["small_dt/ratio"][0] == pytest.approx(1, abs=0.05)
    assert found["lyapunov/kaplan_yorke"] == pytest.approx(2.06, abs=0.01)
    # Along one trajectory, an exponent can be off by about as much as the Jacobian is.
    assert found["cross_spectrum/learned_on_true"][0] == pytest.approx(
        found["lyapunov/reference"][0], abs=found["jacobian_frobenius"]
    )
    assert found["capture/threshold"] == 16 and found["capture/threshold_is_lower_bound"]
    assert found["off_attractor/lyapunov/outliers"] == 0


def test_the_report_is_self_contained_and_holds_every_figure(lorenz63_run):
    page, figures = (
        (lorenz63_run / "report.html").read_text(),
        list(lorenz63_run.glob("figures/*.png")),
    )
    assert len(figures) == page.count('src="data:image/png') == page.count("<figcaption") == 12
    assert not re.search(r"https?:|<script|href=", page)
    assert page.index("kept the attractor") < page.index("<table") < page.index("<img")


@pytest.mark.slow
def test_evaluate_repeats_the_callbacks_from_the_cache(lorenz96_run, monkeypatch):
    fields, inner, before = [], context.roll_ensemble, contents(lorenz96_run)
    monkeypatch.setattr(context, "roll_ensemble", lambda *x: fields.append(x[-1]) or inner(*x))
    command("evaluate", f"run={lorenz96_run}", "hydra.run.dir=again").succeeds()
    assert fields == ["Learned spectrum", "Further rollouts"] and contents(lorenz96_run) == before
    first, second = metrics(lorenz96_run), metrics("again")
    assert {key: first[key] for key in second} | {"time/train": None} == second
    assert config("again")["source"]["run"] == str(lorenz96_run)
    for entry in Path(os.environ["DYNLEARN_CACHE"]).glob("*.npz"):
        entry.write_bytes(b"damaged")
    command("evaluate", f"run={lorenz96_run}", "hydra.run.dir=third").succeeds()
    assert len(fields) == 6 and metrics("third") == second


@pytest.mark.renders
@pytest.mark.slow
def test_another_forcing_with_every_diagnostic(lorenz96_run):
    arguments = (
        *SMALL_EVALUATION,
        "evaluation=paper",
        "evaluation.capture.states=2",
        "evaluation.duration=1",
    )
    command(
        "evaluate", f"run={lorenz96_run}", "system.F=20", *arguments, "hydra.run.dir=f20"
    ).succeeds()
    assert metrics("f20")["lyapunov/reference"][0] > metrics(lorenz96_run)["lyapunov/reference"][0]
    assert metrics("f20")["hessian_norm/reference_mean"] == pytest.approx(12 * (8 / 36) ** 0.5)
    assert (
        Path("f20/figures/hovmoller.png").exists() and config("f20")["source"]["system"]["F"] == 10
    )
    u = torch.zeros(1, 40, dtype=torch.float64)
    change = dynlearn.load(lorenz96_run, F=20)(u) - dynlearn.load(lorenz96_run)(u)
    np.testing.assert_allclose(change[0], [10] * 8 + [0] * 32, atol=1e-12)
    assert torch.equal(dynlearn.load("f20")(u), dynlearn.load(lorenz96_run, F=20)(u))


@pytest.mark.slow
@pytest.mark.renders
def test_a_model_that_diverges_is_counted_and_shown(lorenz96_run):
    shutil.copytree(lorenz96_run, "wild")
    tensors = load_file("wild/model.safetensors")
    save_file(tensors | {"output_scale": 1e9 * tensors["output_scale"]}, "wild/model.safetensors")
    outcome = command(
        "evaluate",
        "run=wild",
        "evaluation.diagnostics=[rollouts,forecast,power,cross_spectrum,curvature_length]",
        "hydra.run.dir=out",
    )
    assert "48 diverged" in outcome.succeeds().out and record("out")["verdict"]["outcome"] == "lost"
    assert metrics("out")["w1/sites"] is None and Path("out/figures/outlier.png").exists()


def judged_circles(folder, diagnostic, tolerance):
    """The candidate circles at radius 1.05, and the reference at 1. Neither is chaotic."""

    def circling(u, radius=1.0):
        growth = radius**2 - u.square().sum(-1, keepdim=True)
        return growth * u + torch.stack([-u[..., 1], u[..., 0]], -1)

    sizes = {"members": 4, "most_members": 4, "duration": 8, "transient": 1, "heldout": 16}
    keys = sizes | {"diagnostics": [diagnostic], "limits.lambda1": tolerance}
    overrides = {f"evaluation.{key}": value for key, value in keys.items()}
    overrides |= {"system": "custom", "data.duration": 10, "data.trajectories": 2}
    trial = (lambda u: circling(u, 1.05), lambda u: circling(u), [1.0, 0.0], 0.1)
    return dynlearn.judge(*trial, overrides=overrides, folder=folder, progress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
def test_outliers_are_also_given_in_the_means(brief_pilot):
    """A tolerance for λ₁ that no rollout meets makes an outlier of each."""
    lax = judged_circles("lax", "rollouts", 100).metrics
    strict = judged_circles("strict", "rollouts", 1e-300).metrics
    assert lax["lyapunov/outliers"] == 0 and "with_outliers/w1/paired" not in lax
    assert strict["lyapunov/outliers"] == 48 and strict["w1/paired"] is None
    for key in ("w1/paired", "lyapunov/mse"):
        assert strict[f"with_outliers/{key}"] == lax[key] > 0
    assert "With the outliers in the means" in Path("strict/report.html").read_text("utf-8")
    cold = judged_circles("cold", "off_attractor", 1e-300).verdict["text"]
    assert "4 of 4 rollouts are outliers" in cold and Path("cold/figures/lambda1.png").exists()


@pytest.mark.parametrize(
    "override", ["system.K=12", "system=lorenz63", "model.width=9", "system.G=1", "evaluation=best"]
)
def test_what_contradicts_the_model_is_refused(lorenz96_run, override):
    command("evaluate", f"run={lorenz96_run}", override).is_refused(override.partition("=")[0])


def test_a_learned_parameter_cannot_change():
    folder = train("system=lorenz96_single", "system.N=8")
    command("evaluate", "run=run", "system.F=9").is_refused("system.F")
    with pytest.raises(ValueError, match="F cannot change"):
        dynlearn.load(folder, F=9)


def test_reference_rollouts_do_not_retrace_one_another():
    sizes = ["data.trajectories=1", "data.duration=2", "evaluation.members=8"]
    experiment = prepare(compose([*sizes, "evaluation.transient=0", "evaluation.duration=5"]))
    shared = context.Context(experiment, experiment.new_model(), Workers())
    states = np.concatenate([shared.reference.samples, shared.second_reference.samples])
    assert len(np.unique(states.reshape(-1, 3), axis=0)) == states[..., 0].size
