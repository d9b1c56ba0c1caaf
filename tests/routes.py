"""Every route to a model, as a tiny run, and simulators whose calls can be made to go wrong."""

import os
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests import zoo
from tests.grids import pdes

WAVES = pdes.ginzburg_landau(16, 16, substeps=1)


def called():
    """Count a call in a file, and do what the file `trouble` asks: `KIND FIRST LAST`.

    Files serve a program too, and are no part of a simulator's fingerprint.
    """
    with open("calls", "ab") as log:
        log.write(b".")
        number = log.tell()
    kind, first, last = Path("trouble").read_text().split()
    if int(first) <= number <= int(last):
        if kind == "kill":
            os.kill(os.getpid(), signal.SIGTERM)
        raise {"mishap": OSError, "crash": RuntimeError}[kind]("planted")


def field(t, u):
    called()
    return zoo.cycle(t, u)


def step(u, dt):
    called()
    return zoo.turn(u, dt)


def henon(u):
    called()
    return zoo.henon(u)


def varied(u, a):
    called()
    return zoo.henon(u, a)


def noisy(u):
    called()
    return 0.8 * u + np.random.standard_normal(1)


def waves(a):
    called()
    return WAVES(a)


def rough_henon(u):
    return zoo.henon(u, 1.3)


# `called`, and `zoo.turn`, for a program on a pipe. Its arguments are a folder and our process.
PROGRAM = """
import cmath, math, os, sys
os.chdir(sys.argv[1])
for line in sys.stdin:
    with open("calls", "ab") as log:
        log.write(b".")
        number = log.tell()
    kind, first, last = open("trouble").read().split()
    if int(first) <= number <= int(last):
        if kind != "kill":
            sys.exit("planted")
        os.kill(int(sys.argv[2]), 15)
    z = complex(*map(float, line.split()))
    z *= cmath.exp(0.3j) / math.sqrt(abs(z) ** 2 + (1 - abs(z) ** 2) * math.exp(-0.6))
    print(z.real, z.imag, flush=True)
"""


@dataclass(frozen=True)
class Route:
    keys: tuple[str, ...]
    code: tuple[str, ...] = ()  # the keys that name the user's code, and so must be given again
    truth: Callable | None = None  # the value at a stored row, if it has one
    along_path: bool = False
    middle: int = 100  # a call half-way through learning

    def arguments(self):
        """Write the files that it reads, and return its keys."""
        times = 0.2 * np.arange(200)
        rows = np.c_[times, np.sin(times), np.cos(times)]
        np.savetxt("rows.csv", rows, delimiter=",", header="t,x,y")
        np.save("waves.npy", pdes.complex_start(16))
        Path("program.py").write_text(PROGRAM)
        return (*self.keys, *self.named())

    def named(self):
        words = f"{sys.executable},-S,{Path('program.py').resolve()},{Path.cwd()},'{os.getpid()}'"
        return tuple(x.replace("WORDS", words) for x in self.code)


def stepping(name):
    return (f"system.step=tests.routes:{name}",)


def waves_at(row):
    after = WAVES(row[:16] + 1j * row[16:])
    return np.r_[after.real, after.imag]


FEW = ("data.duration=2", "data.trajectories=2", "system.transient=0.5", "data.batch_size=8")
ASKED = ("recipe=precise", "model=mlp", "model.width=5", "system.max_calls=400")
CYCLE = ("system.u0=[0.9,0]", "system.dt=0.3")
HENON = ("system=map", "system.u0=[0.1,0.1]", "system.max_calls=400")
GRID = ("system=stepper", "system.u0=waves.npy", "system.dt=0.2", "system.grid=[periodic]")
GRID += ("system.max_calls=160", "data.batch_size=2")
ROUTES = {
    "built-in": Route((*FEW, "model.width=5")),
    "record": Route(("system=data", "system.path=rows.csv", "model.width=5")),
    "field": Route(
        ("system=scipy", *CYCLE, *ASKED),
        ("system.field=tests.routes:field",),
        lambda u: zoo.cycle(0, u),
    ),
    "stepper": Route(
        ("system=stepper", *CYCLE, *ASKED), stepping("step"), lambda u: zoo.turn(u, 0.3)
    ),
    "map": Route((*HENON, *ASKED[:-1]), stepping("henon"), zoo.henon),
    "program": Route(
        ("system=program", *CYCLE, *ASKED), ("system.command=[WORDS]",), lambda u: zoo.turn(u, 0.3)
    ),
    "observe": Route((*HENON, "system.observe=[0]"), stepping("henon"), zoo.henon, True),
    "observed field": Route(
        ("system=scipy", *CYCLE, "system.observe=[0]", "system.max_calls=2500"),
        ("system.field=tests.routes:field",),
        lambda u: zoo.cycle(0, u),
        True,
    ),
    "observed program": Route(
        ("system=program", *CYCLE, "system.observe=[0]", "system.max_calls=400"),
        ("system.command=[WORDS]",),
        lambda u: zoo.turn(u, 0.3),
        True,
    ),
    "stochastic": Route(
        ("system=map", "system.u0=[1]", "system.stochastic=true", "system.max_calls=400"),
        stepping("noisy"),
        along_path=True,
    ),
    "baseline": Route(
        HENON, (*stepping("henon"), "system.baseline=tests.routes:rough_henon"), zoo.henon, True
    ),
    "vary": Route(
        (*HENON[:2], "system.max_calls=700", "system.observe=[0]", "system.vary={a:[1.2,1.4]}"),
        stepping("varied"),
        lambda row: zoo.henon(row[:2], row[2]),
        True,
    ),
    "reduced": Route(
        (*GRID[:3], "system.reduce=4", "system.max_calls=500"), stepping("waves"), waves_at, True
    ),
    "grid": Route(GRID, stepping("waves"), waves_at, True, 50),
    "coarsened grid": Route((*GRID, "system.coarsen=2"), stepping("waves"), waves_at, True, 50),
}
