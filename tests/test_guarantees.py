"""What every route promises: no work is lost, no failure is learned, and no limit is met late."""

import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import dynlearn
from dynlearn.config.sizes import address_space
from dynlearn.errors import UserError
from dynlearn.systems.simulators.store import read_samples
from dynlearn.training.module import NeuralODE
from tests import routes
from tests.helpers import command, config, metrics, record, weights
from tests.routes import ROUTES

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
TINY = ("trainer.max_steps=6", "trainer.checkpoint_seconds=0", "evaluation=none", "logger=none")
PAID = [name for name, route in ROUTES.items() if route.code]
PATHS = [name for name, route in ROUTES.items() if route.along_path]
FIRST_CALLS = 40  # at most: those that check a simulator and its store, in every run
FOR_EVER = 10**9


def cases(names, *kinds, quick=()):
    """Each route with each kind of case, if there are kinds. All are slow but the `quick`."""
    found = [(name, kind) for name in names for kind in kinds] or [(name,) for name in names]
    return [pytest.param(*x, marks=() if x in quick else pytest.mark.slow) for x in found]


def plant(kind="none", first=0, last=0):
    """Count the calls anew, and make these go wrong."""
    Path("trouble").write_text(f"{kind} {first} {last}")
    Path("calls").write_text("")
    np.random.seed(0)


def calls():
    return Path("calls").stat().st_size


def train(name, *keys, folder="run"):
    return command("train", *TINY, *ROUTES[name].arguments(), *keys, f"hydra.run.dir={folder}")


def resume(name, *keys):
    plant()
    return command("train", "resume=run", *ROUTES[name].named(), *keys)


def stored(folder="run"):
    files = read_samples(Path(folder, "answers"))
    return np.concatenate([x.rows for x in files if x.question == "value"])


@pytest.fixture(autouse=True)
def no_trouble(own_directory, brief_pilot):
    plant()


@pytest.mark.parametrize(
    "name, moment",
    cases(ROUTES, "in training", quick=[("stochastic", "in training")])
    + cases(PAID, "in a call", quick=[("grid", "in a call")]),
)
def test_a_kill_and_a_resume_give_the_same_weights(name, moment, monkeypatch):
    train(name, folder="whole").succeeds()
    paid, middle, take_step = calls(), ROUTES[name].middle, NeuralODE.take_step

    def killed(module, *arguments):
        if module.state.step == 2:
            signal.raise_signal(signal.SIGTERM)
        take_step(module, *arguments)

    plant("kill", *[middle * (moment == "in a call")] * 2)
    with monkeypatch.context() as patched:
        patched.setattr(NeuralODE, "take_step", killed)
        assert train(name).status == 128 + signal.SIGTERM
    assert record("run")["status"] == "interrupted" and not Path("run/model.safetensors").exists()
    before = calls()
    resume(name).succeeds()
    assert before + calls() <= paid + FIRST_CALLS
    if (name, moment) == ("stochastic", "in a call"):  # the rest of its path has other noise
        kept, whole = (np.load(f"{x}/survey.npz")["seen"] for x in ("run", "whole"))
        assert np.isin(whole[: middle // 2], kept).all() and abs(len(kept) - len(whole)) < 20
    else:
        assert weights("run") == weights("whole")


@pytest.mark.parametrize(
    "name, kind", cases(PAID, "mishap", "crash", quick=[("observe", "mishap")])
)
def test_a_failed_call_is_tried_again_or_dropped_and_never_stored(name, kind):
    route = ROUTES[name]
    plant(kind, route.middle, route.middle + route.along_path)
    train(name).succeeds()
    assert (
        metrics("run")["simulator/failed"] <= 2 and calls() <= config("run")["system"]["max_calls"]
    )
    rows = stored()
    answered = rows[np.isfinite(rows).all(1)]
    # An error of the code's own is noted as NaN, so that a resumed run drops the same sample.
    assert len(rows) - len(answered) <= 2 * (kind == "crash") and len(answered) > route.middle
    if route.truth is not None:
        width = len(route.truth(answered[0, : -(rows.shape[1] // 2)]))
        true = [route.truth(row[:-width]) for row in answered]
        np.testing.assert_allclose(answered[:, -width:], true, atol=1e-12)
    if route.along_path:  # which cannot drop a step, and so is as if nothing had happened
        plant()
        train(name, folder="whole").succeeds()
        assert weights("run") == weights("whole")


@pytest.mark.parametrize(
    "name, cause",
    cases(PAID, "refusal", quick=[("vary", "refusal")])
    + cases(PATHS, "mishap", "crash", quick=[("observe", "crash")]),
)
def test_a_refused_run_keeps_its_paid_calls(name, cause, monkeypatch):
    def refuse(run):
        raise UserError("planted")

    middle = ROUTES[name].middle
    plant(cause, middle, FOR_EVER * (cause != "refusal"))
    with monkeypatch.context() as patched:
        patched.setattr("dynlearn.sampling.pipeline.prepare.require_effect", refuse)
        outcome = train(name)
    outcome.is_refused("planted", "resume=run", "system.answers=run/answers")
    assert record("run")["status"] == "failed" and len(stored()) >= calls() - FIRST_CALLS > 0
    if cause == "refusal":
        plant()
        train(name, "system.answers=run/answers", folder="new").succeeds()
        assert calls() <= FIRST_CALLS
    else:
        assert "also when it was tried again" in outcome.err and "system.u0" not in outcome.err
        resume(name).succeeds()
        assert metrics("run")["simulator/reused"] >= middle - FIRST_CALLS


PAST_LIMITS = [
    *cases(ROUTES, "m=1000001", "system.delays=1000000000", quick=[("record", "m=1000001")]),
    *cases(ROUTES, "model.width=1000000"),
    *cases(["record"], "system.delays=700"),
    *cases(PAID, "system.max_calls=45"),
    *cases(
        [name for name in PATHS if name != "observed field"],  # whose steps cost unknown calls
        *("m=600", "system.delays=700", "system.transient=900"),
        quick=[("stochastic", "m=600"), ("observe", "system.delays=700")],
    ),
]


@pytest.mark.parametrize("name, key", PAST_LIMITS)
def test_input_past_a_limit_is_refused_at_once(name, key):
    if (name, key) == ("observed field", "system.max_calls=45"):
        key = "system.max_calls=20"
    train(name, key).is_refused(key.partition("=")[0])
    assert calls() <= FIRST_CALLS
    assert Path("run").exists() == any(Path("run").glob("answers/*"))


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["probe", "twin", "long run"])
def test_a_call_beside_the_path_is_tried_again_too(stage):
    judged = ("evaluation=quick", "system.max_calls=1000", "data.calls=160", "method=naive")
    judged += ("evaluation.duration=14", "evaluation.members=2")
    train("grid", *judged, folder="whole").succeeds()
    rows = stored("whole")
    first = config("whole")["data"]["calls"] - len(rows) + 2  # with two that test for memory
    probe = first + 1 + int(np.flatnonzero(np.ptp(rows[:, :16], axis=1) == 0)[0])
    call = {"probe": probe, "twin": probe + 3, "long run": 180}[stage]
    plant("mishap", call, call + 1)
    assert "did when it was tried again" in train("grid", *judged).succeeds().err
    assert weights("run") == weights("whole")
    for key in ("lyapunov/reference", "closure/spectrum_floor"):
        assert metrics("run")[key] == metrics("whole")[key]
    plant("mishap", call, call + 4)
    outcome = train("grid", *judged, folder="without").succeeds()
    assert {"twin": "λ₁"}.get(
        stage, stage
    ) in outcome.err and "also when it was tried again" in outcome.err


@contextmanager
def memory_limit(room):
    """As under `ulimit -v`, with so many bytes left."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (10**13, before[1]))
    resource.setrlimit(resource.RLIMIT_AS, (int(10**13 - address_space() + room), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="only Linux limits memory")
@pytest.mark.parametrize("cap, words", [(100, "Training on 1000 × 1000"), (None, "A path of")])
def test_a_grid_that_memory_cannot_hold_is_refused_at_once(cap, words):
    def step(u):
        routes.called()
        return 0.9 * np.roll(u, 1)

    keys = {"system": "stepper", "system.grid": ["periodic"] * 2, "system.max_calls": cap}
    with memory_limit(3e9), pytest.raises(UserError, match=words):
        dynlearn.fit(step, routes.pdes.noise(1000, 1000), 1, overrides=keys, progress=False)
    assert calls() <= FIRST_CALLS


@pytest.mark.parametrize("name", cases(["grid", "built-in", "observe", "baseline"]))
def test_an_empty_batch_is_refused_or_answered_in_kind(name):
    train(name).succeeds()
    model = dynlearn.load("run", **({"baseline": routes.rough_henon} if name == "baseline" else {}))
    none = np.empty((0, model.dim))
    for ask in (dynlearn.rollout, dynlearn.lyapunov_spectrum):
        with pytest.raises(UserError):
            ask(model, none, steps=2)
    for ask in (model.step, model.step_jacobian):
        try:
            assert len(ask(none)) == 0 and name != "grid"
        except UserError as refusal:
            assert "no state" in str(refusal)
