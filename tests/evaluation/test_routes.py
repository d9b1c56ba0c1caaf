"""Every source and view comes to a verdict by the same rules."""

from pathlib import Path

import numpy as np
import pytest

import dynlearn
from tests.grids.pdes import complex_start, ginzburg_landau

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
ROLLOUTS = {"evaluation.diagnostics": ["rollouts"], "evaluation.heldout": 16}
MAP = {"system": "map", "system.vectorized": True}
PATH = {"data.calls": 1000, "evaluation.duration": 600, "system.delays": None}
GRID = {"system": "stepper", "system.grid": ["periodic"], "evaluation.members": 4}


def henon(a):
    return lambda u: np.c_[1 - a * u[:, 0] ** 2 + u[:, 1], 0.3 * u[:, 0]]


def with_a_follower(u):
    """A third coordinate, which the first two do not feel."""
    return np.c_[henon(1.4)(u), 0.5 * u[:, 2] + u[:, 0]]


def relaxing(size, seed, memory=0.6):
    draw = np.random.default_rng(seed).standard_normal
    return lambda u: memory * u + size * draw(u.shape)


def rows_of(step, u, count):
    rows = [np.array([u], float)]
    while len(rows) < count + 100:
        rows.append(step(rows[-1]))
    return np.concatenate(rows[100:])


def of_henon(keys, little, true=None, start=(0.1, 0.1)):
    def judge(case, **options):
        candidate = henon(1.3 if case == "fault" else 1.4)
        given = MAP | ROLLOUTS | keys | (little if case == "little" else {})
        return dynlearn.judge(candidate, true or henon(1.4), start, overrides=given, **options)

    return judge


def stored(case, **options):
    np.save("long.npy", rows_of(henon(1.4), [0.2, 0.1], 70 if case == "little" else 20_000))
    keys = {"system.reference": "long.npy", "system.max_calls": 2000, "evaluation.duration": 1500}
    return of_henon(keys, {})(case, **options)


def noisy(case, **options):
    memory = 0.99 if case == "little" else 0.6
    keys = MAP | ROLLOUTS | PATH | {"system.stochastic": True}
    keys |= {"system.max_calls": 1000} if case == "little" else {"evaluation.duration": 2000}
    candidate = relaxing(2 if case == "fault" else 1, 0, memory)
    return dynlearn.judge(candidate, relaxing(1, 1, memory), [0.0], overrides=keys, **options)


def on_grid(points, keys):
    def judge(case, **options):
        candidate = ginzburg_landau(points, 17 if case == "fault" else 24)
        given = GRID | keys | {"system.max_calls": 120 if case == "little" else 1000}
        true = ginzburg_landau(48, 24)
        return dynlearn.judge(candidate, true, complex_start(48), 0.2, given, **options)

    return judge


def recorded(case, **options):
    times = 0.2 * np.arange(4000)
    np.savetxt("run.csv", np.c_[times, np.cos(times), np.sin(times)], delimiter=",", header="t,x,y")
    speed = 3 if case == "fault" else 1

    def cycle(t, u):
        return speed * (u * (1 - u[0] ** 2 - u[1] ** 2) + np.array([-u[1], u[0]]))

    candidate = dynlearn.make_system("scipy", field=cycle, u0=[1, 0], vectorized=True)
    keys = {"system.path": "run.csv", "evaluation.duration": 30 if case == "little" else 140}
    return dynlearn.judge(candidate, "data", overrides=ROLLOUTS | keys, **options)


BRIEF = {"evaluation.duration": 8}
HIDDEN = {"true": with_a_follower, "start": (0.1, 0.1, 0.1)}
ROUTES = {
    "whole state": (of_henon({"evaluation.duration": 1000}, BRIEF), "kept"),
    "capped": (of_henon({"system.max_calls": 2000}, BRIEF), "consistent"),
    "stored run": (stored, "kept"),
    "coordinates": (of_henon(PATH | {"system.observe": [0, 1]}, BRIEF, **HIDDEN), "kept"),
    "function": (of_henon(PATH | {"system.observe": lambda u: u[:2]}, BRIEF, **HIDDEN), "kept"),
    "noise": (noisy, "kept"),
    "grid": (on_grid(48, {}), "consistent"),
    "coarser grid": (on_grid(24, {"system.coarsen": 2}), "consistent"),
    "record": (recorded, "kept"),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_an_exact_model_a_fault_and_too_little_evidence_are_told_apart(route):
    judge, best = ROUTES[route]
    found = {x: judge(x, progress=False).verdict for x in ("exact", "fault", "little")}
    assert found["exact"]["outcome"] == best and found["exact"]["forecasts"]
    assert found["fault"]["outcome"] in ("differs", "lost")
    assert found["little"]["outcome"] == "unknown" and found["little"]["advice"]


class MeanSquare(dynlearn.Statistic):
    title, tolerance = "difference in the mean square", 0.3

    def of_block(self, states):
        return np.mean(self.climate.scaled(states) ** 2)


class OnGrids(MeanSquare):
    title = "same on a grid"

    def applies(self):
        return self.climate.space.grid is not None


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.parametrize("route", ROUTES)
def test_a_registered_statistic_reaches_the_verdict_and_the_report(route, own_registries):
    dynlearn.STATISTICS.update(mean_square=MeanSquare, on_grids=OnGrids)
    found = ROUTES[route][0]("exact", folder="run", progress=False)
    results = {x["name"]: x["result"] for x in found.verdict["checks"]}
    assert results[MeanSquare.title] == "pass" and found.metrics["statistics/mean_square"] < 0.3
    assert (OnGrids.title in results) == ("grid" in route)
    assert MeanSquare.title in Path("run/report.html").read_text("utf-8")
    assert Path("run/figures/statistics.png").exists()
