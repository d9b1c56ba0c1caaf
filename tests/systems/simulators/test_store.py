"""A store gives back only what this simulator said, and loses little when it is damaged."""

import errno
import os
import subprocess
import sys
import warnings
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
from tests.helpers import ROOT, command, contents, metrics, record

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
    for path in Path("store").glob("*.npy"):
        path.with_suffix(".crc").unlink(missing_ok=True)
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
    assert metrics("run")["fresh/jacobian"] < 1e-6 and metrics("edited")["fresh/jacobian"] > 0.01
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
    (path,) = Path("store").glob("*.npy")
    whole = path.read_bytes()
    assert synced[-1] == len(whole)
    header = len(whole) - rows.nbytes
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        found = [x.rows.tolist() for x in read_samples(Path("store"))]
        assert found == ([] if length < header else [rows[: (length - header) // 32].tolist()])
    path.write_bytes(whole[:-32] + bytes(32))
    assert read_samples(Path("store"))[0].rows.tolist() == rows[:2].tolist()


def written(rows, checksums=True):
    store = Store(Path("store"))
    store.add("value", *np.hsplit(rows, 2))
    store.close()
    (path,) = Path("store").glob("*.npy")
    if not checksums:
        path.with_suffix(".crc").unlink()
    return path


def overwrite(path, at, data):
    with open(path, "r+b") as file:
        file.seek(at)
        file.write(data[: path.stat().st_size - at])


@pytest.mark.parametrize("checksums", [True, False])
@pytest.mark.parametrize("width", [6, 400, 3000])
@pytest.mark.parametrize("at", [0, 4096, 10_003, 45_056])
def test_a_block_of_zeros_costs_only_the_rows_that_it_touches(at, width, checksums):
    rows = np.random.default_rng(0).normal(size=(6000 // width, width))
    path = written(rows, checksums)
    overwrite(path, at, bytes(4096))
    kept = (np.frombuffer(path.read_bytes()[128:]).reshape(rows.shape) == rows).all(1)
    with pytest.warns(dynlearn.Notice, match=f"{path.name} is damaged. {(~kept).sum()} of its"):
        (file,) = read_samples(Path("store"), lambda question: width)
    np.testing.assert_array_equal(file.rows, rows[kept])


def test_one_flipped_bit_costs_its_row_and_lost_checksums_cost_none():
    rows = np.random.default_rng(0).normal(size=(50, 4))
    path = written(rows)
    overwrite(path.with_suffix(".crc"), 40, bytes(4096))
    overwrite(path, 128 + 3 * 32, bytes([rows[3].tobytes()[0] ^ 1]))
    with pytest.warns(dynlearn.Notice, match="1 of its 50 samples"):
        np.testing.assert_array_equal(read_samples(Path("store"))[0].rows, np.delete(rows, 3, 0))


def test_stores_without_checksums_open_whole_even_if_their_states_hold_zeros():
    rows = np.random.default_rng(0).normal(size=(9, 4096))
    rows[:, 1024:2048] = rows[:, 3072:] = rows[0, 1:1000] = 0
    written(rows, checksums=False)
    for path in [*ROOT.glob("tests/fixtures/**/answers/*.npy"), *Path("store").iterdir()]:
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(read_samples(path.parent)[0].rows, np.load(path))


@pytest.mark.parametrize("old_store", [False, True])
@pytest.mark.parametrize("at, lost", [(0, 83), (4096, 86)])
def test_damaged_rows_alone_are_asked_again(at, lost, old_store):
    expected = filled()
    if old_store:
        as_earlier_releases_name_them()
    overwrite(next(Path("store").glob("*.npy")), at, bytes(4096))
    with stored() as field:
        assert torch.equal(field.forward(STATES), expected)
        assert field.call_count.reused == len(STATES) - lost


def failing(errors):
    """A field that raises these errors at its next calls."""

    def field(t, u):
        if errors:
            raise errors.pop()
        return -u

    return field


def wrapped(cause):
    error = RuntimeError("the solver failed")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize("error", [OSError(errno.EIO, "lost"), EOFError(), wrapped(MemoryError())])
@pytest.mark.parametrize("way", ["ask", "value", "check"])
def test_a_mishap_is_tried_again_outside_the_plan_and_never_stored(way, error):
    errors, u = [], np.array([1.0, 2, 3])
    with stored(field=failing(errors), max_calls=500) as box:
        caller, count = box.caller, box.call_count

        def ask():
            return caller.value(u) if way == "value" else getattr(caller, way)("value", u[None])[0]

        errors += [error] * 3
        assert np.isnan(ask()).all() and (count.retries, count.failed) == (1, 1)
        left = count.left
        assert ask().tolist() == [-1, -2, -3] and (count.retries, count.failed) == (2, 1)
        assert left - count.left == (way != "check")
    found = [row for file in read_samples(Path("store")) for row in file.rows.tolist()]
    assert found == [[1, 2, 3, -1, -2, -3]] * (way != "check")


def test_a_mishap_at_the_first_call_is_not_taken_for_a_need_of_float32():
    system = dynlearn.make_system("scipy", field=failing([OSError()]), u0=[1.0])
    assert system.rhs(0, np.array([0.1])).tolist() == [-0.1]


def test_second_tries_end_when_they_never_help():
    with stored(field=failing(errors := [])) as box:
        errors += [OSError()] * 1000
        assert box.forward(STATES[:50]).isnan().all()
        assert (box.call_count.retries, box.call_count.failed) == (4, 50)


def test_a_stored_failure_is_given_once_and_never_hides_a_value():
    u, store = np.ones(1), Store(None)
    store.learn("value", np.array([[1.0, np.nan]]), 1)
    assert np.isnan(store.find("value", u)).all() and store.find("value", u) is None
    store.learn("value", np.array([[1.0, 5], [1, np.nan]]), 1)
    assert store.find("value", u) == store.find("value", u) == 5


WITH_SETS = """
from dynlearn.systems.simulators.fingerprint import fingerprint_of

NAMES = {"wind", "rain", ("sun", None), frozenset("abc")}
print(fingerprint_of(lambda u: u in {"x", "y", "z"} or NAMES))
NAMES.add("snow")
print(fingerprint_of(lambda u: u in {"x", "y", "z"} or NAMES))
"""


def test_a_fingerprint_follows_a_sets_members_and_not_the_hash_seed():
    def printed(seed):
        env = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", WITH_SETS], env=env).split()

    first = printed("1")
    assert first == printed("2") and len({*first, b"unknown"}) == 3
