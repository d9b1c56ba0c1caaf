"""The tutorial's commands, on a copy of its project, against a wheel of the package."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import dynlearn
from tests.helpers import ROOT, config, metrics
from tests.test_docs import commands

BRIEF = ("trainer.max_steps=100", "evaluation.duration=2")
# Each process says which copy of the package it runs.
WITNESS = "\nimport os\nopen(f'imported-{os.getpid()}.txt', 'w').write(dynlearn.__file__)\n"


def installed_wheel(folder):
    """Nothing is downloaded: the dependencies are those of this environment."""
    source, wheels, site = (folder / name for name in ("source", "wheels", "site"))
    for name in ("src", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, alone = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-index"]
    subprocess.run(
        [*pip, "wheel", *alone, "--no-build-isolation", "-w", wheels, source], check=True
    )
    subprocess.run([*pip, "install", *alone, "--target", site, *wheels.iterdir()], check=True)
    return site


def finished_runs(folder):
    with Path(folder, "summary.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["status"] for row in rows} == {"finished"}
    return [Path(folder, row["run"]) for row in rows]


@pytest.mark.slow
def test_the_project_is_compared_and_tuned_from_outside_the_checkout(tmp_path, monkeypatch):
    site = installed_wheel(tmp_path)
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/follow_up", tmp_path / "project"))
    Path("terms.py").write_text(Path("terms.py").read_text("utf-8") + WITNESS, "utf-8")
    fewer = (["hydra.launcher.n_jobs=2"], ["hydra.sweeper.n_trials=2"])
    for (_, arguments), more in zip(commands(ROOT / "docs/follow-up.md"), fewer, strict=True):
        line = [site / "bin/dynlearn", "train", *arguments, *BRIEF, *more]
        variables = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(line, env=variables, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
    copies = [file.read_text() for file in Path().glob("imported-*.txt")]
    assert len(copies) >= 3 and set(copies) == {str(site / "dynlearn/__init__.py")}

    runs = {
        (config(x)["method"]["name"], config(x)["seed"]): x
        for x in finished_runs("multirun/compare")
    }
    assert set(runs) == {(method, seed) for method in ("mcjac", "energy") for seed in (1, 2)}
    ours, theirs = runs["energy", 1], runs["mcjac", 1]
    assert "energy" in metrics(ours)["training/terms"]
    assert "energy" not in metrics(theirs)["training/terms"]
    assert metrics(ours)["heldout/jac"] != metrics(theirs)["heldout/jac"]
    log = next(ours.rglob("metrics.csv")).read_text()
    assert "train/energy" in log and "val/weight_norm" in log
    assert "energy" in Path("multirun/compare/report.html").read_text("utf-8")
    assert dynlearn.load(ours, factory="networks.py:Gated").learned.module.gate.out_features == 16

    trials = finished_runs("multirun/tune")
    best = min(trials, key=lambda run: metrics(run)["heldout/jac"])
    found = yaml.safe_load(Path("multirun/tune/optimization_results.yaml").read_text())
    weight = config(best)["method"]["terms"]["energy"]["weight"]
    assert len(trials) == 2 and found["best_params"] == {"method.terms.energy.weight": weight}
