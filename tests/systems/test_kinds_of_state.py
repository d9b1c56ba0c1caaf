"""What the first calls and the shape of a state show: counts, fields last, a PDE on a ring."""

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn import Notice, UserError, make_system
from dynlearn.sampling.auto.structure import examine
from dynlearn.systems.problem import Problem

pytestmark = pytest.mark.filterwarnings("error::dynlearn.Notice")
STOCHASTIC = {"system": "stepper", "system.stochastic": True}


def truncating(u, draw):
    return [draw.binomial(int(u[0]), 0.8) + draw.poisson(0.8)]


def adding(u, draw):
    return u + draw.poisson(0.1) - draw.poisson(0.1)


def insisting(u, draw):
    if u[0] % 1:
        raise ValueError("not a count")
    return truncating(u, draw)


def hybrid(u, draw):
    return [0.8 * u[0] + draw.normal(), *truncating(u[1:], draw)]


@pytest.mark.parametrize(
    ("step", "u0"), [(truncating, [4]), (truncating, [4.5]), (adding, [4]), (insisting, [4])]
)
def test_counts_are_refused_at_once_and_are_not_said_to_be_without_noise(step, u0):
    draw, calls = np.random.default_rng(0), []

    def counted(u):
        calls.append(u)
        return step(u, draw)

    with pytest.raises(UserError, match="moves u1 in whole numbers, and counts are not supported"):
        dynlearn.fit(counted, u0, 0.2, overrides=STOCHASTIC, progress=False)
    assert len(calls) < 60


@pytest.mark.parametrize(
    ("step", "counts"),
    [
        (hybrid, (1,)),
        (lambda u, draw: np.maximum(u - 4 + draw.normal(size=2), 0), ()),  # often exactly zero
        (lambda u, draw: 0.9 * u + (draw.random() < 0.1) * draw.normal(), ()),  # rare kicks
        (lambda u, draw: 1e-12 * draw.normal(size=2), ()),
    ],
)
def test_only_coordinates_that_move_in_whole_numbers_are_counts(step, counts):
    draw = np.random.default_rng(0)
    system = make_system("stepper", step=lambda u: step(u, draw), u0=[4, 4], dt=1, stochastic=True)
    assert system.simulator.counts == counts


def test_a_step_that_seeds_itself_still_gets_its_notice():
    with pytest.warns(Notice, match="draw no noise"):
        make_system(
            "stepper",
            step=lambda u: hybrid(u, np.random.default_rng(0)),
            u0=[4, 4],
            dt=1,
            stochastic=True,
        )


def diffusing(u):
    return u + 0.1 * sum(np.roll(u, by, axis) - u for by in (1, -1) for axis in range(u.ndim - 1))


@pytest.mark.parametrize(
    ("shape", "keys", "advised"),
    [
        ((11, 9, 2), {}, "2, 11, 9"),
        ((40, 3), {}, "3, 40"),
        ((12, 12, 8), {}, "8, 12, 12"),
        ((11, 9, 4), {"system.grid": ["periodic", "periodic"]}, "4, 11, 9"),
    ],
)
def test_fields_that_come_last_are_to_be_put_first(shape, keys, advised):
    u0, keys = np.random.default_rng(0).normal(size=shape), {"system": "stepper"} | keys
    with pytest.raises(Notice, match=rf"put the fields first, as \[{advised}\]"):
        dynlearn.fit(diffusing, u0, 0.1, overrides=keys, progress=False)


def flame(u):
    """Kuramoto-Sivashinsky on a ring of length 22, over 0.25, with its top third of waves cut."""
    k, v = 2 * np.pi / 22 * np.arange(17), np.fft.rfft(u)
    for _ in range(5):
        carried = -0.5j * k * (np.arange(17) < 10) * np.fft.rfft(np.fft.irfft(v) ** 2)
        v = np.exp(0.05 * (k**2 - k**4)) * (v + 0.05 * carried)
    return np.fft.irfft(v)


@pytest.mark.parametrize("kept", [600, 2])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_pde_is_found_though_its_run_ends_on_an_equilibrium(precision, kept):
    def step(u):
        return flame(u).astype(precision)

    states = [np.sin(2 * np.pi * 3 * np.arange(32) / 32)]
    for _ in range(600):
        states.append(step(states[-1]).astype(float))
        if abs(states[-1] - states[-2]).max() < 10 * np.finfo(precision).eps:
            break
    assert len(states) < 600
    system = make_system("stepper", step=step, u0=states[0], dt=0.25)
    found = examine(
        Problem.of(system), torch.tensor(np.stack(states[-kept:])), torch.ones(32).double()
    )
    assert found.ring and found.damps_short_waves and found.keeps_mean
