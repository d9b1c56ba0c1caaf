import copy
import os
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

os.environ.update(WANDB_MODE="offline", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import hydra  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import dynlearn  # noqa: E402
from tests.helpers import ROOT, SMALL_EVALUATION, TINY, command  # noqa: E402

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["DYNLEARN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def remembered_compositions():
    """Hydra takes a tenth of a second each time, and the tests ask for the same ones often."""
    compose = hydra.compose
    once = cache(lambda name, overrides, **keys: compose(name, list(overrides), **keys))

    def copied(name, overrides, **keys):
        return copy.deepcopy(once(name, tuple(overrides), **keys))

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(hydra, "compose", copied)
        yield


@pytest.fixture
def brief_pilot(monkeypatch):
    """For tests that need a run but not its statistics, whose time would go to the pilot."""
    monkeypatch.setattr("dynlearn.sampling.auto.pilot.TURNS", 8)


@pytest.fixture
def own_registries():
    """What a test registers is gone after it."""
    with ExitStack() as stack:
        for name in ("SYSTEMS", "MODELS", "SAMPLERS", "OPTIMIZERS", "LOSSES", "STATISTICS"):
            stack.enter_context(patch.dict(getattr(dynlearn, name)))
        yield


@pytest.fixture(autouse=True)
def own_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def unrendered_figures(request, monkeypatch):
    """Rendering is most of a tiny run's time, so only tests marked `renders` do it."""
    if not request.node.get_closest_marker("renders"):
        blank = (ROOT / "tests/fixtures/format1/figures/losses.png").read_bytes()
        for module in ("evaluation.report.run_report", "experiments.comparison.figures"):
            monkeypatch.setattr(f"dynlearn.{module}.png", lambda figure: blank)


@pytest.fixture(scope="session")
def lorenz63_run(tmp_path_factory, private_cache):
    """Trained well enough to keep the attractor, with every diagnostic. Do not change it."""
    folder = tmp_path_factory.mktemp("runs") / "lorenz63"
    settings = ("trainer.max_steps=300", "data.duration=30", "logger=none", "evaluation=paper")
    ensemble = ("evaluation.members=8", "evaluation.duration=50", "evaluation.transient=5")
    sizes = ("evaluation.heldout=400", "evaluation.capture.states=20")
    command("train", *settings, *ensemble, *sizes, f"hydra.run.dir={folder}").succeeds()
    return folder


@pytest.fixture(scope="session")
def lorenz96_run(tmp_path_factory, private_cache):
    """Small and barely trained. Do not change it."""
    folder = tmp_path_factory.mktemp("runs") / "lorenz96"
    system = ("system=lorenz96", "system.K=8", "system.J=4", "trainer.max_steps=60")
    command("train", *TINY, *system, *SMALL_EVALUATION, f"hydra.run.dir={folder}").succeeds()
    return folder
