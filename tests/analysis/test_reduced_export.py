"""A reduced model's C, Fortran and ONNX, against the model's own step and Jacobian."""

import ctypes
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import dynlearn
from dynlearn import UserError
from dynlearn.analysis.export.c.library import Library, differences
from dynlearn.analysis.export.c.names import LONGEST, REDUCED
from dynlearn.analysis.export.c.source import write_source
from dynlearn.analysis.export.whole import as_trained
from dynlearn.dynamics.space import Space
from tests.analysis import test_c_source, test_noise
from tests.analysis.reduced_models import modes_of, reduced
from tests.analysis.test_c_source import CPP, STRICT, compiled, plain_call
from tests.analysis.test_rollout import RHO, model_of, random
from tests.helpers import command

pytestmark = test_c_source.pytestmark
MASK = (0, 5, 139)
MODELS = {
    "masked, varied and forced": lambda: reduced(
        model_of(Space.of(3, period=0.7, parameters=RHO), "products", "rk4"),
        modes_of(3, masked=MASK),
    ),
    "complex, in whole chunks": lambda: reduced(
        model_of(Space.of(9), solver="increment"), modes_of(9, (128,), is_complex=True)
    ),
    "linear, with one mode": lambda: reduced(
        model_of(Space.of(1), "lim", "increment", dt=0.05), modes_of(1, (5,))
    ),
}
QUICK = next(iter(MODELS))


def require_pytorchs_numbers(model, library):
    modes, t, p = model.modes, 0.3, np.full(len(model.space.parameters), 0.5)
    u, v, w = np.where(modes.mask, np.nan, random(3, modes.dim).numpy())
    z = library.convert("encode", u, modes.count)
    np.testing.assert_allclose(z, model.encode(u), atol=1e-13)
    np.testing.assert_allclose(library.convert("decode", z, modes.dim), modes.decode(z), atol=1e-12)
    cases = [("", model, u, v, w), ("reduced_", model.reduced, z, *random(2, modes.count).numpy())]
    for prefix, own, u, v, w in cases:
        jacobian = own.step_jacobian(u, t)
        # Each result is written over an input.
        after, jv, jtw = u.copy(), v.copy(), u.copy()
        plain_call(library, f"{prefix}step", after, t, p, after)
        plain_call(library, f"{prefix}tangent", u, t, p, jv, jv)
        plain_call(library, f"{prefix}adjoint", jtw, t, p, w, jtw)
        v, w = np.nan_to_num([v, w])
        np.testing.assert_allclose(after, own.step(u, t), atol=1e-12)
        np.testing.assert_allclose([jv, jtw], [jacobian @ v, w @ jacobian], atol=1e-12)
        assert jv @ w == pytest.approx(v @ jtw, rel=1e-12)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != QUICK)) for x in MODELS]
)
def test_whole_and_reduced_steps_tangents_and_adjoints_are_pytorchs(name):
    model = MODELS[name]()
    core = as_trained(model)
    library = compiled(core)
    require_pytorchs_numbers(model, library)
    states = random(4, core.space.full).abs() / 5
    found = differences(library, core, core.integrator, states)
    assert len(found) == (8 if core.is_map else 10) and max(found.values()) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", [("gcc", "-O3", "-march=native", *STRICT), ("gcc", "-DDYNLEARN_PORTABLE", *STRICT), CPP]
)
def test_any_vector_width_and_cpp_give_them(line):
    model = MODELS[QUICK]()
    source = write_source(model.reduced, model.reduced.integrator, "surrogate")
    require_pytorchs_numbers(model, Library(source, line))


def test_the_check_sees_an_adjoint_that_forgets_the_weights():
    core = MODELS[QUICK]().reduced
    source = write_source(core, core.integrator, "surrogate")
    wrong = source.files["surrogate.c"].replace("x[j] * MASSES[first + j]", "x[j]")
    library = Library(replace(source, files={"surrogate.c": wrong}), ["gcc"])
    found = differences(library, core, core.integrator, random(4, 5).abs() / 5)
    assert found.pop("adjoint") > 1e-4 and max(found.values()) < 1e-12


@pytest.mark.parametrize("delays", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_noise_and_memory_follow_the_coefficients(delays):
    core, modes = test_noise.model_of(test_noise.RED, delays=delays), modes_of(2, masked=MASK)
    core.modes, core.pasts = modes, delays and random(4, delays, 2)
    library, z, noise = compiled(core), np.full(core.dim, 0.3), np.empty(4)
    assert max(differences(library, core, core.integrator, random(4, core.dim)).values()) < 1e-12
    expected = dynlearn.rollout(core, z, 5, seed=9).states[0, -1].numpy()
    u = modes.decode(z.reshape(-1, 2))
    first, *others = np.random.default_rng([9, 0]).standard_normal((6, 4))  # as `Draws` has them
    for function, x in (("noisy_step", u), ("reduced_noisy_step", z)):
        library.loaded.surrogate_noise_start(first.ctypes, noise.ctypes)
        for normals in others:
            plain_call(library, function, x, 0, None, normals, noise, x)
    np.testing.assert_allclose([z, modes.encode(u).ravel()], [expected] * 2, rtol=1e-10)
    Path("a.f90").write_text(library.source.files["surrogate.f90"])
    subprocess.run(["gfortran", "-std=f2018", "-fsyntax-only", "a.f90"], check=True)


FORTRAN = """use NAME
implicit none
double precision, dimension(NAME_dim) :: u, v, w, x
double precision :: z(NAME_reduced_dim), y(NAME_modes)
integer :: i
u = [(sin(1d0 * i), i = 1, size(u))]
call NAME_encode(u, z)
call NAME_reduced_step(z, 0d0, next=y)
call NAME_decode(y, v)
call NAME_adjoint(u, 0d0, w=v, jtw=w)
call NAME_tangent(u, 0d0, v=u, jv=x)
print *, v, dot_product(w, u) / dot_product(x, v)
end
"""


def test_fortran_gets_cs_numbers_under_the_longest_name():
    model = reduced(model_of(Space.of(3), "products"), modes_of(3))
    core, name = model.reduced, "z" * (LONGEST - len(REDUCED))
    for file, text in write_source(core, core.integrator, name).files.items():
        Path(file).write_text(text, "utf-8")
    Path("main.f90").write_text(FORTRAN.replace("NAME", name))
    subprocess.run(["gcc", *STRICT, "-c", f"{name}.c"], check=True)
    sources = [f"{name}_mod.f90", "main.f90", f"{name}.o"]
    subprocess.run(["gfortran", "-std=f2018", *STRICT[1:], *sources], check=True)
    found = np.array(subprocess.check_output("./a.out").split(), float)
    np.testing.assert_allclose(found, [*model.step(np.sin(np.arange(1.0, 141))), 1], atol=1e-12)
    with pytest.raises(UserError, match="up to 41 letters"):
        write_source(core, core.integrator, name + "z")


@pytest.mark.slow
def test_no_whole_state_goes_on_the_stack():
    core = reduced(model_of(Space.of(2), "products"), modes_of(2, (20_000,))).reduced
    Path("a.c").write_text(write_source(core, core.integrator, "a").files["a.c"])
    subprocess.run(["gcc", "-c", "-Wstack-usage=16000", "-Werror", "a.c"], check=True)


def test_modes_that_are_too_large_to_compile_are_refused():
    core, zeros = model_of(Space.of(3), "products"), np.zeros(10**6)
    core.modes = replace(modes_of(3), mean=zeros, weights=zeros, basis=np.zeros((3, 10**6)))
    with pytest.raises(UserError, match=r"5,000,000 numbers.*4,000,000.*format=onnx"):
        write_source(core, core.integrator, "a")


def waves(t, u, gain):
    """Two damped rings that turn, under a forcing. One point is land."""
    wet = np.nan_to_num(u)
    pushed = 0.9 * np.roll(wet, 1, 1) + gain * np.sin(np.arange(20) + np.pi * t) - 0.1 * wet**3
    return pushed + 0 * u


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
def test_a_trained_run_exports_whole_states_in_both_formats():
    u0 = np.cos(np.arange(40.0)).reshape(2, 20)
    u0[1, 3] = np.nan
    keys = {"system": "stepper", "system.reduce": 3, "method": "naive", "evaluation": "none"}
    keys |= {"system.vary": {"gain": [0.2, 0.3]}, "system.period": 2, "trainer.max_steps": 5}
    dynlearn.fit(waves, u0, 0.25, overrides=keys | {"system.max_calls": 1500}, folder="run")
    for choice in ("format=c", "precision=float64"):
        assert float(command("export", "run=run", choice).succeeds().out.split()[-2]) < 1e-12
    expected = dynlearn.load("run", gain=0.22).double().step(torch.tensor(u0), 0.5).ravel()
    feed = {"u": np.tile(u0.ravel(), (5, 1)), "gain": np.full(5, 0.22), "t": np.full(5, 0.5)}
    (found,) = onnxruntime.InferenceSession("run/field.onnx").run(["u_next"], feed)
    np.testing.assert_allclose(found[-1], expected, atol=1e-12)
    subprocess.run(["gcc", "-shared", "-fPIC", "run/surrogate.c", "-lm"], check=True)
    step = ctypes.CDLL(str(Path("a.out").resolve())).surrogate_step
    step(u0.ctypes, ctypes.c_double(0.5), feed["gain"].ctypes, u0.ctypes)
    np.testing.assert_allclose(u0.ravel(), expected, atol=1e-12)
