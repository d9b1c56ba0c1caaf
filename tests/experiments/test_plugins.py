"""Plug-ins are imported wherever a command names them, and never because a run folder does."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import dynlearn
from dynlearn.config.compose import compose
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.stored import disarmed, training_code
from dynlearn.experiments.plans import JobPlan, resume_plan
from dynlearn.experiments.single import resume_command
from tests.helpers import TINY, command, config, interrupt_at, process, record, train, weights

pytestmark = pytest.mark.usefixtures("own_registries")
OPTIMISER = """
import torch
import dynlearn
from dynlearn.sampling.base import Segments

dynlearn.OPTIMIZERS["own"] = type("Own", (dynlearn.OPTIMIZERS["adam"],), {})
dynlearn.SAMPLERS["own"] = type("OwnSegments", (Segments,), {})
"""
MODEL = """
import torch
import dynlearn

class Linear(dynlearn.Model):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.zeros(inputs, outputs))

    def forward(self, u):
        return u @ self.matrix.to(u)

dynlearn.MODELS["linear"] = Linear
"""
SIMULATOR = """
import dynlearn

class Henon(dynlearn.Simulator):
    steps = whole_times = True

    def value(self, t, u, parameters):
        return [1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]]

dynlearn.SYSTEMS["henon"] = Henon
"""
NETWORK = """
from torch import nn

def build(dim, width=2):
    return nn.Sequential(nn.Linear(dim, width), nn.Tanh(), nn.Linear(width, dim))
"""
HELDOUT = ("evaluation.diagnostics=[heldout]", "evaluation.heldout=16")


def forget():
    """As a new process would be."""
    for registry in (dynlearn.MODELS, dynlearn.OPTIMIZERS, dynlearn.SAMPLERS):
        for name in ("own", "linear"):
            registry.pop(name, None)
    for name in [x for x in sys.modules if x.startswith("dynlearn_user_")]:
        del sys.modules[name]


def experiment(text):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text("# @package _global_\n" + text)
    return "--config-dir", "conf", "experiment=mine"


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("def f(:", "line 1: SyntaxError"),
        ("x = 1\nx / 0", "line 2"),
        ("import sys; sys.exit(3)", "SystemExit"),
        ("import dynlearn; dynlearn.MODELS['x'] = 3", "Give a class"),
    ],
)
def test_a_mistake_in_a_plugin_names_its_file(text, word):
    Path("terms.py").write_text(text)
    command("train", "plugins=[terms.py]").is_refused("terms.py", word)


def test_a_plugin_that_cannot_be_found():
    command("train", "plugins=[absent.py]").is_refused("no file", "absent.py")
    command("train", "plugins=[absent_package]").is_refused("absent_package")
    command("train", "plugins=terms.py").is_refused("give a list")


@pytest.mark.slow
def test_a_plugin_that_fails_as_it_runs_is_shown_without_a_traceback():
    Path("net.py").write_text(MODEL.replace("u @ self", "u @ slef"))
    outcome = command("train", *TINY, "plugins=[net.py]", "model.name=linear")
    outcome.is_refused("net.py, line 11", "slef")


def test_an_installed_entry_point_is_imported(monkeypatch):
    Path("site/own-1.dist-info").mkdir(parents=True)
    Path("site/own-1.dist-info/METADATA").write_text("Name: own\nVersion: 1\n")
    Path("site/own-1.dist-info/entry_points.txt").write_text("[dynlearn.plugins]\nown = own_maps")
    Path("site/own_maps.py").write_text(SIMULATOR)
    monkeypatch.syspath_prepend(Path("site").absolute())
    assert compose(["system=henon"])["system"]["kind"] == "henon"


def test_an_experiment_may_choose_a_system_that_its_plugin_registers():
    Path("maps.py").write_text(SIMULATOR)
    experiment("defaults:\n- override /system: henon\nplugins: [maps.py]")
    found = compose(["hydra.searchpath=[conf]", "experiment=mine"])
    assert found == compose(["system=henon", "plugins=[maps.py]"])
    assert found["recipe"]["name"] == "precise"


@pytest.mark.slow
def test_a_plugin_that_only_trains_is_needed_to_resume_and_for_nothing_else():
    Path("own.py").write_text(OPTIMISER)
    mine = experiment("plugins: [own.py]\noptimizer: {name: own}\ndata: {sampler: own}")
    with interrupt_at(2):
        command("train", *TINY, *mine, "hydra.run.dir=run")
    words = resume_command(JobPlan(config("run"), RunFolder("run")))
    assert words == "dynlearn train resume=run 'plugins=[own.py]'"
    forget()
    command("train", "resume=run").is_refused("add: 'plugins=[own.py]'")
    command("train", "resume=run", *mine).succeeds()
    assert weights("run") == weights(train("optimizer.name=adam", folder="plain"))
    forget()
    Path("own.py").write_text("open('imported', 'w')")
    command("evaluate", "run=run", *HELDOUT, "hydra.run.dir=again").succeeds()
    assert dynlearn.load("run").dim == 3 and not Path("imported").exists()
    assert config("again")["plugins"] == ["own.py"]


@pytest.mark.slow
def test_a_model_from_a_plugin_is_asked_for_again():
    Path("net.py").write_text(MODEL)
    train("plugins=[net.py]", "model.name=linear")
    forget()
    for application, *more in (("evaluate",), ("export",), ("export", "format=c")):
        command(application, "run=run", *more).is_refused("add: 'plugins=[net.py]'")
    with pytest.raises(ValueError, match=r"load\(folder, plugins=\['net.py'\]\)"):
        dynlearn.load("run")
    command("evaluate", "run=run", "plugins=[net.py]", *HELDOUT).succeeds()
    forget()
    assert dynlearn.load("run", plugins=["net.py"]).learned.matrix.any()


@pytest.mark.slow
def test_fit_takes_an_experiment_and_its_factory_gets_model_args():
    Path("net.py").write_text(NETWORK)
    experiment("seed: 5\nmodel: {factory: 'net.py:build', args: {width: 3}}\ndata: {duration: 2}")
    overrides = {"hydra.searchpath": ["conf"], "experiment": "mine", "model.args": {"width": 7}}
    overrides |= {"evaluation": "none", "data.trajectories": 2}
    model = dynlearn.fit("lorenz63", steps=2, overrides=overrides, folder="run", progress=False)
    loaded = dynlearn.load("run", factory="net.py:build")
    assert model.record.config["seed"] == 5 and loaded.learned.module[0].out_features == 7
    assert torch.equal(loaded(torch.ones(1, 3)), model(torch.ones(1, 3)))
    again = ("run=run", "model.factory=net.py:build")
    command("evaluate", *again, "model.args={width:8}").is_refused("model.args.width=8")
    command("train", "model.factory=net.py:build", "model.args={wide:8}").is_refused("wide=8")
    command("train", "+model.args.width=8").is_refused("model.args is for model.factory")


def test_every_stored_target_is_asked_for_again_or_cleared():
    named = {"_target_": "a.B", "size": 1}
    stored = {"one": {"kept": named, "a.b": named, "deep": {"items": [named]}, "plain": 1}}
    keys = {"one.kept._target_", "one.a.b._target_", "one.deep.items"}
    assert keys <= set(training_code(stored))
    found = disarmed(stored, {"one.kept._target_": "a.B", "one.a.b._target_": "c.D"})
    assert found == {"one": {"kept": named, "a.b": None, "deep": None, "plain": 1}}
    command("train", "model=custom", "model.args={x:{_target_:a.B}}").is_refused("_target_")


@pytest.mark.slow
def test_other_ranks_and_a_simulators_workers_know_a_plugin():
    Path("net.py").write_text(MODEL)
    ranks = ("plugins=[net.py]", "model.name=linear", "trainer=ddp", "hydra.run.dir=ranks")
    process("train", *TINY, *ranks).succeeds()
    Path("maps.py").write_text(SIMULATOR)
    henon = ("plugins=[maps.py]", "system=henon", "system.u0=[0.1,0.1]", "system.workers=2")
    few = ("data.calls=100", "evaluation=none", "logger=none", "hydra.run.dir=workers")
    process("train", *henon, *few).succeeds()
    assert record("ranks")["status"] == record("workers")["status"] == "finished"


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", [["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]], ids=lambda x: x[0]
)
def test_a_launchers_processes_know_plugins_and_what_a_script_has_registered(launcher):
    Path("own.py").write_text(OPTIMISER)
    Path("script.py").write_text(MODEL + "from dynlearn.__main__ import main\nmain()")
    own = ("plugins=[own.py]", "optimizer.name=own", "model.name=linear", "hydra.sweep.dir=study")
    line = [sys.executable, "script.py", "train", "-m", *TINY, *own, "seed=1,2"]
    line += [f"hydra/launcher={launcher[0]}", *launcher[1:]]
    done = subprocess.run(line, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0 and "2 finished" in done.stdout, done.stderr


@pytest.mark.slow
def test_a_stored_callback_is_built_only_when_it_is_named_again():
    timer = "callbacks.timer._target_=lightning.pytorch.callbacks.Timer"
    sweep = ("-m", *TINY, "seed=1", "hydra.sweep.dir=study")
    with interrupt_at(2):
        command("train", *sweep)
    run = RunFolder(next(Path("study").glob("*/config.yaml")).parent)
    stored = run.read_config()
    stored["callbacks"]["timer"] = {"_target_": "builtins.open", "_args_": ["built", "w"]}
    run.write_config(stored)
    command("train", f"resume={run.path}").is_refused("add: callbacks.timer._target_=builtins.open")
    assert resume_plan(str(run.path), [timer]).config["callbacks"]["timer"]["_target_"] in timer
    assert resume_plan(str(run.path), ["~callbacks.timer"]).config["callbacks"]["timer"] is None
    command("train", *sweep).succeeds()
    assert record(run.path)["status"] == "finished" and not Path("built").exists()
