import csv
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torchdiffeq import odeint

import dynlearn
from benchmarks.training import build
from tests.helpers import TINY, command, metrics, record, train, weights


def test_a_short_training_learns_lorenz63(lorenz63_run):
    found = metrics(lorenz63_run)
    assert found["heldout/data"] < 8.27e-6 and found["heldout/jac"] < 5.84e-3  # the paper's
    assert found["hessian_norm/mean"] == pytest.approx(2, abs=0.02)
    assert found["lyapunov/learned"] == pytest.approx([0.9056, 0, -14.5723], abs=0.05)
    assert (found["lyapunov/outliers"], found["lyapunov/rollouts"]) == (0, 48)
    assert record(lorenz63_run)["verdict"]["outcome"] == "kept"


def test_the_loaded_field_works_with_other_solvers(lorenz63_run):
    field, system = dynlearn.load(lorenz63_run).double(), dynlearn.make_system("lorenz63")
    start = torch.tensor([[-5.8, -8.2, 19.5]], dtype=torch.float64)
    true = solve_ivp(system.rhs, (0, 0.2), start[0], rtol=1e-8).y[:, -1]
    np.testing.assert_allclose(odeint(field, start, torch.tensor([0, 0.2]))[-1, 0], true, atol=0.05)
    np.testing.assert_allclose(
        solve_ivp(field.rhs, (0, 0.2), start[0], rtol=1e-8).y[:, -1], true, atol=0.05
    )


@pytest.mark.slow
def test_the_seed_decides_the_weights():
    first, again, other = (
        weights(train(f"seed={x}", folder=f"run{i}")) for i, x in enumerate((0, 0, 1))
    )
    assert first == again != other


def test_training_and_validation_share_no_state():
    run = build(*TINY).run
    assert torch.cdist(run.training.states.double(), run.validation.states.double()).min() > 1e-4


def test_the_paper_recipe_keeps_the_best_weights_and_reports_the_last(monkeypatch):
    # It is then scored on its validation states, whose losses it has logged.
    monkeypatch.setattr("dynlearn.evaluation.context.Context.shared", None)
    folder = train(
        "recipe=paper",
        "optimizer.lr=30",
        "trainer.validate_every=1",
        "method=naive",
        "trainer.max_steps=8",
        "evaluation=quick",
        "evaluation.diagnostics=[heldout]",
        "evaluation.heldout=32",
        "logger=csv",
    )
    with next(folder.rglob("metrics.csv")).open() as file:
        losses = [
            float(row["validation/total"])
            for row in csv.DictReader(file)
            if row["validation/total"]
        ]
    found = metrics(folder)
    assert len(losses) == 8 and min(losses) < losses[-1]
    assert (found["heldout/data"], found["heldout/last_data"]) == pytest.approx(
        (min(losses), losses[-1]), rel=1e-3
    )


def test_a_loss_that_turns_non_finite_fails_the_run_and_keeps_a_checkpoint():
    outcome = command("train", *TINY, "optimizer.lr=1e30", "hydra.run.dir=run")
    outcome.is_refused("non-finite")
    assert re.search(r"at step \d", outcome.err) and record("run")["status"] == "failed"
    saved = torch.load("run/checkpoints/last.ckpt", weights_only=True)["weights"]
    assert all(x.isfinite().all() for x in saved.values())


@pytest.mark.slow
@pytest.mark.renders
def test_a_bad_model_is_a_result_with_a_warning_and_a_report():
    arguments = (
        "evaluation=paper",
        "evaluation.members=3",
        "evaluation.duration=10",
        "evaluation.heldout=16",
        "evaluation.capture.states=4",
    )
    outcome = command("train", *TINY, *arguments, "hydra.run.dir=run").succeeds()
    assert "lost the attractor" in outcome.out and metrics("run")["failures/total"] == 48
    assert metrics("run")["lyapunov/learned"] is None and Path("run/figures/outlier.png").exists()


def logged(folder):
    with next(folder.rglob("metrics.csv")).open() as file:
        return [row for row in csv.DictReader(file) if row["train/total"]]


def test_the_curves_have_evenly_spread_points_and_leave_the_training_alone(monkeypatch):
    monkeypatch.setattr("dynlearn.training.module.CURVE_POINTS", 4)
    keys = ("trainer.max_steps=9", "trainer.validate_every=6", "optimizer.warmup_steps=100")
    keys += ("optimizer.lr=0.1", "optimizer.schedule=constant", "trainer.keep=best")
    rows = logged(train(*keys, "logger=csv"))
    steps = [int(row["step"]) for row in rows]
    assert steps == [2, 4, 6, 8, 9]
    assert [int(row["step"]) for row in rows if row["val/loss"]] == [6, 9]
    assert [float(row["train/lr"]) for row in rows] == pytest.approx([x / 1000 for x in steps])
    assert all(float(row["train/grad_norm"]) > 0 < float(row["train/mcjac"]) for row in rows)
    assert weights("run") == weights(train(*keys, folder="unlogged"))


def test_gauss_newton_logs_every_step(monkeypatch):
    monkeypatch.setattr("dynlearn.training.module.CURVE_POINTS", 2)
    rows = logged(train("recipe=precise", "data.calls=60", "trainer.max_steps=6", "logger=csv"))
    assert [int(row["step"]) for row in rows] == [1, 2, 3, 4, 5, 6] and "train/lr" not in rows[0]
