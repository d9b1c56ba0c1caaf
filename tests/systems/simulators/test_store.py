"""A store gives back only what this simulator said, and loses little when it is damaged."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.errors import BudgetSpent
from dynlearn.sampling.pipeline.connection import connected
from dynlearn.systems.simulators.store import Store, read_samples
from tests.helpers import command, contents, metrics, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
SOURCE = """
import numpy as np

BETA = np.array([8 / 3])

def brake(z, drag):
    return drag * max(z - 35, 0) ** 2

def lorenz(t, u, drag=0.0):
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - BETA[0] * z - brake(z, drag)]
"""
# Points of a box, of which one in fifty has z > 35.
STATES = torch.from_numpy(np.random.default_rng(0).uniform([-9, -9, 0], [9, 9, 35.7], (600, 3)))


@contextmanager
def stored(source=SOURCE, max_calls=None, **keys):
    Path("sim.py").write_text(source)
    keys = {"field": "sim.py:lorenz", "u0": [1, 1, 1], "max_calls": max_calls} | keys
    system = dynlearn.make_system("scipy", **keys)
    settings = validate(compose(["system=scipy", "system.dt=1", "system.answers=store"]))
    with connected(system, settings, None):
        yield system.simulator


def filled(**keys):
    with stored(**keys) as field:
        return field.forward(STATES)


def as_earlier_releases_name_them():
    for path in Path("store").iterdir():
        question, _, token = path.name.split("-")
        path.rename(path.with_name(f"{question}-{token}"))


@pytest.mark.parametrize(
    ("old", "new", "checks"),
    [
        ("    x, y, z = u\n", '    """Lorenz 63."""\n    x,y,z=u  # the state\n\n', 6),
        ("def brake", "def unrelated():\n    pass\n\ndef brake", 6),
        ("10 * (y - x)", "(y - x) * 10", 32),
        (None, None, 32),
    ],
)
def test_a_harmless_edit_or_an_old_store_loses_nothing(old, new, checks):
    expected = filled()
    if old is None:
        as_earlier_releases_name_them()
    with stored(SOURCE.replace(old or "", new or "")) as field:
        assert torch.equal(field.forward(STATES), expected)
        assert (field.call_count.reused, field.call_count.checks) == (len(STATES), checks)


@pytest.mark.parametrize("old_store", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {"args": {"drag": 2}},
        {"source": SOURCE.replace("drag=0.0", "drag=2.0")},
        {"source": SOURCE.replace("return drag *", "return (drag + 2) *")},
        {"source": SOURCE.replace("8 / 3", "2.6667")},
    ],
)
def test_a_change_in_one_region_is_refused(change, old_store):
    filled()
    if old_store:
        as_earlier_releases_name_them()
    before = contents("store")
    with pytest.raises(ValueError, match="not this simulator's"):
        filled(**change)
    assert contents("store") == before


def test_a_fingerprint_follows_what_a_function_names():
    def fingerprint(field, **keys):
        return dynlearn.make_system(
            "scipy", field=field, u0=[1], **keys
        ).simulator.code.fingerprint()

    def closure(gain):
        return lambda t, u: gain * u

    class Decay:
        def __init__(self, rate):
            self.rate, self.itself = rate, self

        def rhs(self, t, u):
            return -self.rate * u

    for make in (closure, lambda x: Decay(x).rhs, lambda x: closure(np.full(1, x))):
        assert fingerprint(make(2.5)) == fingerprint(make(2.5)) != fingerprint(make(3.5))
    with_default = [fingerprint(lambda t, u, k=0.5: k * u, args=x) for x in (None, [1.5], [2.5])]
    assert len(set(with_default)) == 3


@pytest.mark.slow
@pytest.mark.parametrize("store", ["run/answers", "shared"])
def test_evaluate_sees_the_edit(store):
    Path("sim.py").write_text(SOURCE)
    code = "system.field=sim.py:lorenz"
    run = ("system=scipy", code, "system.u0=[-5,-8,20]", "system.dt=0.01", "system.max_calls=1000")
    small = ("logger=none", "evaluation.members=4", "evaluation.heldout=16")
    shared = ["system.answers=shared"] * (store == "shared")
    command("train", *run, *small, *shared, "hydra.run.dir=run").succeeds()
    before = {x: x.read_bytes() for x in Path(store).glob("*.npy")}
    Path("sim.py").write_text(SOURCE.replace("drag=0.0", "drag=2.0"))
    outcome = command("evaluate", "run=run", code, "hydra.run.dir=edited").succeeds()
    assert before and before == {x: x.read_bytes() for x in Path(store).glob("*.npy")}
    assert "not the simulator that was learned" in outcome.err
    assert metrics("run")["jacobian_error"] < 1e-6 and metrics("edited")["jacobian_error"] > 0.01
    assert record("edited")["verdict"]["outcome"] not in ("consistent", "kept")


def test_fresh_samples_are_calls_and_a_wide_check_keeps_to_the_cap_and_the_plan():
    filled()
    as_earlier_releases_name_them()
    with stored(max_calls=500) as field:
        count = field.call_count
        assert count.checks == 32 and count.left == 500 - 8 - count.asked
        with field.fresh():
            field.forward(STATES[: count.left])
            assert (count.calls, count.reused, count.left) == (500, 0, 0)
    with stored(max_calls=500) as field, pytest.raises(BudgetSpent):
        field.forward(STATES[: field.call_count.left] + 1)


def test_an_old_store_opens_again_after_a_run_under_a_small_cap_has_added_to_it():
    filled()
    as_earlier_releases_name_them()
    for reused in (10, 20):
        with stored(max_calls=100) as field:
            field.forward(torch.cat([STATES[:10], STATES[:10] + 1]))
            assert field.call_count.reused == reused


def test_nan_is_reused_only_if_this_simulator_said_it():
    source = SOURCE.replace("    x, y, z = u", "    x, y, z = u\n    assert z < 35")
    lost = int((STATES[:, 2] >= 35).sum())
    assert filled(source=source).isnan().all(1).sum() == lost > 0
    for asked_again in (0, lost):
        with stored(source) as field:
            field.forward(STATES)
            assert field.call_count.reused == len(STATES) - asked_again
        if not asked_again:
            as_earlier_releases_name_them()


def test_a_child_process_that_was_killed_leaves_nothing_in_the_store():
    def field(t, u):
        if u[0] > 8:
            raise subprocess.CalledProcessError(-15, "solver")
        return -u

    with stored(field=field) as box:
        assert box.forward(STATES).isnan().any() and np.isnan(box.at(np.full(3, 9.0))).all()
    (file,) = read_samples(Path("store"))
    np.testing.assert_array_equal(file.rows[:, :3], STATES[STATES[:, 0] <= 8])


def test_a_file_cut_at_any_length_keeps_its_whole_rows(monkeypatch):
    rows, store, synced = np.arange(1.0, 13).reshape(3, 4), Store(Path("store")), []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_size))
    for row in rows[:, None]:
        store.add("value", row[:, :2], row[:, 2:])
    store.close()
    (path,) = Path("store").iterdir()
    whole = path.read_bytes()
    assert synced[-1] == len(whole)
    header = len(whole) - rows.nbytes
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        found = [x.rows.tolist() for x in read_samples(Path("store"))]
        assert found == ([] if length < header else [rows[: (length - header) // 32].tolist()])
    path.write_bytes(whole[:-32] + bytes(32))
    assert read_samples(Path("store"))[0].rows.tolist() == rows[:2].tolist()
