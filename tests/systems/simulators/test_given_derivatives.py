"""The check of the derivatives that a simulator gives, and what becomes of approximate ones."""

import shutil
import subprocess

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.sampling.pipeline.prepare import prepare
from dynlearn.training.arguments import configure
from tests.helpers import ROOT


def checked(dim, **transposed):
    """A linear field that is nearly symmetric, so that a transpose is off by less than half."""
    draw = np.random.default_rng(0).standard_normal
    part, u, w = draw((dim, dim)), torch.tensor(draw((9, dim))), torch.tensor(draw((9, 2, dim)))
    matrix = part + 0.75 * part.T

    def derivative(name, wrong):
        claimed = matrix.T if wrong != (name == "adjoint") else matrix
        return (lambda t, u: claimed) if name == "jac" else (lambda t, u, w: claimed @ w)

    keys = {name: derivative(name, wrong) for name, wrong in transposed.items()}
    box = dynlearn.make_system("scipy", u0=u[0], field=lambda t, u: matrix @ u, **keys).simulator
    before = box.call_count.asked
    return box.check_derivatives(u, w), box.call_count.asked - before


@pytest.mark.parametrize("dim", [4, 12])
@pytest.mark.parametrize(
    ("given", "remedy"),
    [("adjoint", "name it as system.tangent"), ("tangent", "as system.adjoint"), ("jac", "Row i")],
)
def test_a_transposed_derivative_is_named(dim, given, remedy):
    assert checked(dim, **{given: False})[0] is True
    with pytest.raises(ValueError, match=rf"by 0\.[1-4]\d* \(relative\).* transposed\. .*{remedy}"):
        checked(dim, **{given: True})


def test_the_differences_are_taken_once_for_all_the_derivatives():
    assert checked(12) == (True, 0)
    differences, jac, each = 9 * 2 * 2, 9, 9 * 2
    found = checked(12, jac=False, tangent=False, adjoint=False)
    assert found == (True, differences + jac + 2 * each)


@pytest.mark.slow
def test_on_a_ring_mcjac_takes_differences_in_place_of_an_approximate_tangent():
    def rates(t, u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8

    def tangent(t, u, w):
        return (rates(t, u + w) - rates(t, u - w)) / 2  # which is exact for a quadratic

    keys = {
        "system": "scipy",
        "system.u0": 4 * np.cos(np.arange(20) ** 2),
        "system.dt": 0.05,
        "model": "stencil",
    }
    keys |= {"recipe": "precise", "system.max_calls": 2000, "evaluation": "none"}
    settings, system = configure(rates, {}, keys | {"system.tangent": lambda *x: 1.1 * tangent(*x)})
    with pytest.warns(dynlearn.Notice, match=r"by 0\.1 \(relative\), so it is approximate"):
        run = prepare(settings, system=system)
    assert run.settings.method.alpha_mcjac == 5 and run.settings.system.derivatives == "differences"
    found = run.sampler.samples
    w, actions = (found[f"perturbed/{x}"][0, 0, 0].numpy() for x in ("directions", "actions"))
    np.testing.assert_allclose(actions, tangent(0, found["perturbed"][0, 0].numpy(), w), atol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_the_fortran_example_has_an_exact_tangent():
    for name in ("model", "tangent"):
        subprocess.run(["gfortran", "-o", name, ROOT / f"examples/fortran/{name}.f90"], check=True)
    keys = {"command": ["./model", "{input}", "{output}", "{dt}"], "u0": [1, 1, 20], "dt": 0.1}
    tangent = ["./tangent", "{input}", "{direction}", "{output}", "{dt}"]
    plain, given = (
        dynlearn.make_system("program", **keys, **x) for x in ({}, {"tangent": tangent})
    )
    u = np.array([3.0, -8.0, 25.0])
    np.testing.assert_allclose(given.step_jacobian(u), plain.step_jacobian(u), atol=1e-7)
