"""Holds each cell of the manual's table of what combines true."""

import re

import numpy as np
import pytest
import torch

import dynlearn
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
HEADING = "## What combines"
STEPPER = {"system": "stepper"}
ROWS = {
    "A built-in system": {"system": "lorenz63"},
    "Your field": {"system": "custom"},
    "Your stepper or map": STEPPER,
    "Data": {"system": "data", "system.path": "run.csv"},
    "Data on a grid": {"system": "data", "system.path": "run.csv", "system.grid": ["periodic"]},
    "Data, reduced": {"system": "data", "system.path": "run.csv", "system.reduce": 2},
    "observe": STEPPER | {"system.observe": [0, 1]},
    "stochastic": STEPPER | {"system.stochastic": True},
    "baseline": STEPPER | {"system.baseline": lambda u: 0.9 * u},
    "A grid, model=conv": STEPPER | {"model": "conv", "system.grid": ["periodic"]},
    "coarsen": STEPPER | {"system.coarsen": 2, "system.grid": ["periodic"]},
    "reduce": STEPPER | {"system.reduce": 2, "method.alpha_mc": 0},
}
COLUMNS = {
    "vary": {"system.vary": {"rho": [26, 30]}},
    "reference": {"system.reference": "run.csv"},
    "stochastic": {"system.stochastic": True},
    "baseline": {"system.baseline": lambda u: 0.9 * u},
    "delays": {"system.delays": 2},
    "period": {"system.period": 2.0},
    "angles": {"system.angles": [0]},
    "known": {"system.known": lambda u: -0.1 * u},
    "method=jac": {"method": "jac"},
}
DT = 0.1
FEW_SEGMENTS = {"recipe": "fast", "data.pool": 64, "data.trajectories": 1, "data.duration": 10}


def cells():
    """Each row, column and answer of the table."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    section = page.partition(HEADING)[2].partition("\n## ")[0].replace("`", "")
    lines = [x.strip("|").split("|") for x in section.splitlines() if x.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line] for line in lines)
    return [(row[0], *cell) for row in rows for cell in zip(header[1:], row[1:], strict=True)]


def answered(answer):
    return [(row, column) for row, column, found in cells() if found == answer]


def simulator(keys):
    """Sites round a ring, each driven by its neighbours' sines, as these `keys` describe them."""
    forcing, kick = 0.3 * ("system.period" in keys), 0.05 * ("system.stochastic" in keys)
    draw = np.random.default_rng(0).standard_normal

    def rates(xp, t, u, rho):
        first = xp.sin(u[..., :1]) if "system.angles" in keys else u[..., :1]
        damped = xp.concatenate([first, u[..., 1:]], -1)
        pull = rho / 28 * xp.sin(xp.roll(u, 1, -1)) - 0.2 * damped
        return pull + forcing * xp.cos(np.pi * t + 0 * u)

    def field(t, u, rho=28.0):
        return rates(torch, t, u, rho)

    def step(u, t, dt, rho=28.0):
        return u + dt * rates(np, t, u, rho) + kick * draw(u.shape)

    return field if keys["system"] == "custom" else step


def train(keys):
    """A tiny run of these `keys`."""
    kind, sites = keys["system"], 16 if "system.grid" in keys else 3
    along_path = {"observe", "stochastic", "baseline", "grid", "reduce"} & {key[7:] for key in keys}
    times = DT * np.arange(300)
    rows = np.c_[times, np.sin(times[:, None] * np.linspace(1, 2, sites))]
    header = ",".join(["t", *(f"u{i}" for i in range(sites))])
    np.savetxt("run.csv", rows, delimiter=",", header=header, comments="")
    brief = {"evaluation": "none", "trainer.max_steps": 2, "model.noise": "none"}
    if kind != "data" and "recipe" not in keys:
        brief |= {"data.calls": 2000 if kind == "custom" else 700} if along_path else FEW_SEGMENTS
    named = kind in ("lorenz63", "data")
    if not (named or along_path):
        brief["system.max_calls"] = 10_000  # which keeps the pilot run short
    f, u0 = (kind, None) if named else (simulator(keys), np.cos(np.arange(sites) ** 2))
    dt = DT / 5 if kind == "lorenz63" else DT
    return dynlearn.fit(f, u0, dt, overrides=brief | keys, progress=False)


def test_the_table_is_whole():
    assert len(answered("yes")) + len(answered("no")) == len(ROWS) * len(COLUMNS) == len(cells())


@pytest.mark.slow
@pytest.mark.parametrize(("row", "column"), answered("yes"))
def test_what_combines_trains(row, column):
    model = train(ROWS[row] | COLUMNS[column])
    values = {"rho": 28} if column == "vary" else None
    found = dynlearn.rollout(model, np.full(model.dim, 0.1), 2, parameters=values)
    assert not found.failed.any()


def blamed(message):
    """The keys and the options that the first sentence names."""
    cause = re.split(r"\.\s", message)[0]
    return set(re.findall(r"\b(?:system|model|method|data)\.\w+|\b[a-z]+=\w+", cause))


def require_refusal(keys, *named):
    given = {key if "." in key else f"{key}={value}" for key, value in keys.items()}
    with pytest.raises(ValueError) as refusal:
        train(keys)
    found = blamed(str(refusal.value))
    assert found <= given and any(x.startswith(named) for x in found), refusal.value


@pytest.mark.parametrize(("row", "column"), answered("no"))
def test_what_does_not_is_refused_by_the_keys_that_were_given(row, column):
    require_refusal(ROWS[row] | COLUMNS[column], *COLUMNS[column])


@pytest.mark.parametrize(
    ("row", "keys"),
    [
        ("Data", {"model": "conv"}),
        ("Data", {"system.observe": [0]}),
        ("Data", COLUMNS["delays"] | COLUMNS["angles"]),
        ("observe", COLUMNS["vary"] | COLUMNS["reference"]),
        ("observe", COLUMNS["delays"] | COLUMNS["angles"]),
        ("observe", {"system": "custom"} | COLUMNS["known"]),
        ("observe", COLUMNS["delays"] | COLUMNS["method=jac"]),
        ("observe", {"method": "hes"}),
        ("observe", {"model": "spectral"}),
        ("stochastic", {"method.alpha_jac": 1}),
        ("stochastic", {"method": "hes"}),
        ("stochastic", {"data.sampler": "nosuch"}),
        ("stochastic", {"data.sampler": "active"}),
        ("coarsen", {"data.sampler": "segments"}),
        ("coarsen", {"recipe": "fast"}),
    ],
)
def test_other_refusals_name_only_the_keys_that_were_given(row, keys):
    require_refusal(ROWS[row] | keys, *keys)
