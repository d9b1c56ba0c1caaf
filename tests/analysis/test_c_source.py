"""The exported C and Fortran, compiled, against the model's own step and Jacobian."""

import ctypes
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from dynlearn import Notice, UserError, make_system
from dynlearn.analysis.export.c.library import Library, differences
from dynlearn.analysis.export.c.method import with_fixed_steps
from dynlearn.analysis.export.c.names import LONGEST, as_comment, require_identifier
from dynlearn.analysis.export.c.source import write_source
from dynlearn.dynamics.composite import Linear
from dynlearn.dynamics.fields import FunctionField
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.space import Space
from dynlearn.dynamics.surrogate import Surrogate
from tests.analysis.test_rollout import RHO, model_of, random
from tests.helpers import ROOT
from tests.models.test_formula import WITH_KERNELS, WITH_MATRICES

STRICT = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")
pytestmark = pytest.mark.skipif(
    not (os.environ.get("CI") or shutil.which("gfortran")), reason="needs gcc and gfortran"
)


def under(integrator, model):
    model.integrator = integrator
    return model


def with_real_ends(make):
    """As training leaves a spectral model: a real function's first and last modes are real."""
    model = make()
    if hasattr(model.learned, "start"):
        model.learned.start[1, [0, -1]] = 0
    return under(Integrator("etdrk4", 0.05, 2), model)


def on_ks(points, length):
    system = make_system("ks", L=length, points=points)
    return under(system.integrator, system.surrogate(model_of(Space.of(points), "stencil").part))


def with_any_matrix(solver):
    known = Linear(random(5, 5))
    return under(Integrator(solver, 0.05), Surrogate(known, MODELS["ring"]().part, Space.of(5)))


MODELS = {name: make for name, make in WITH_KERNELS.items() if not name.startswith(("lor", "ros"))}
MODELS |= {name: lambda x=make: with_real_ends(x) for name, make in WITH_MATRICES.items()}
MODELS |= {
    "ring": lambda: model_of(Space.of(5), "stencil"),
    "one ring": lambda: under(Integrator("rk4", 0.005, 2), WITH_KERNELS["one ring"]()),
    "one coordinate": lambda: model_of(Space.of(1), width=1),
    "forced map": lambda: model_of(Space.of(2, angles=(0,), period=3), solver="increment"),
    "many substeps": lambda: model_of(Space.of(12), solver="rk4", substeps=103),
    "ks, explicit": lambda: under(Integrator("rk4", 0.001, 3), WITH_MATRICES["ks, stencil"]()),
    "ks, as by default": lambda: on_ks(64, 22),
    "any matrix": lambda: with_any_matrix("rk4"),
    "any stiff matrix": lambda: with_any_matrix("etdrk4"),
}
QUICK = (
    *("embedded quadratic", "forced ring", "delayed", "with a known part", "many substeps"),
    *("ks, two linear parts", "spectral, zero mean", "embedded products"),
)


def compiled(model, *command, name="surrogate"):
    source = write_source(model.requires_grad_(False), model.integrator, name)
    return Library(source, [*(command or ["gcc"]), *STRICT])


def plain_call(library, function, u, t, p, *arrays):
    """The function that takes no scratch space. The last array gets the result."""
    state, *rest = (x if x is None else ctypes.c_void_p(x.ctypes.data) for x in (u, p, *arrays))
    library.loaded[f"surrogate_{function}"](state, ctypes.c_double(t), *rest)
    return arrays[-1]


def require_pytorchs_numbers(model, library):
    d, t, p = model.dim, -12.3, np.full(len(model.space.parameters), 0.5)
    for u, v, w in random(3, 3, d).numpy():
        expected = {"step": model.step(torch.tensor(u), t)}
        expected |= {} if model.is_map else {"rhs": model(t, torch.tensor(u))}
        found = {x: plain_call(library, x, u, t, p, np.empty(d)) for x in expected}
        jacobian = model.step_jacobian(u, t)
        expected |= {"tangent": jacobian @ v, "adjoint": w @ jacobian}
        found["tangent"] = library.call("tangent", u, t, p, v)
        found["adjoint"] = library.call("adjoint", u, t, p, w)
        assert set(found) == set(library.source.functions)
        for key, x in expected.items():
            np.testing.assert_allclose(found[key], x, rtol=0, atol=1e-12 * float(abs(x).max()))
        size = np.linalg.norm(found["tangent"]) * np.linalg.norm(w)
        assert abs(found["tangent"] @ w - v @ found["adjoint"]) <= 1e-12 * size


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in MODELS]
)
def test_step_tangent_adjoint_and_field_are_pytorchs(name):
    model = MODELS[name]()
    require_pytorchs_numbers(model, compiled(model))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["wider than a line", "forced ring", "ks, spectral", "products, wider than a line"]
)
@pytest.mark.parametrize(
    "command",
    ["gcc -O3 -march=native", "gcc -O2", "gcc -O1 -DDYNLEARN_PORTABLE", "clang -O3 -march=native"],
)
def test_any_compiler_and_vector_width_gives_them_without_a_warning(name, command):
    if not shutil.which(command.split()[0]):
        pytest.skip("needs clang")
    model = MODELS[name]()
    require_pytorchs_numbers(model, compiled(model, *command.split()))


@pytest.fixture(scope="module")
def embedded():
    model = MODELS["embedded"]()
    return model, compiled(model)


def test_a_result_may_be_written_over_an_input(embedded):
    (u, v), p = random(2, 3).numpy(), np.ones(1)
    for function, vectors in {"step": 0, "rhs": 0, "tangent": 1, "adjoint": 1}.items():
        expected = embedded[1].call(function, u, 0.2, p, *[v] * vectors)
        for overwritten in range(1 + vectors):
            given = [u.copy(), v.copy()][: 1 + vectors]
            plain_call(embedded[1], function, given[0], 0.2, p, *given[1:], given[overwritten])
            np.testing.assert_array_equal(given[overwritten], expected)


def test_missing_parameters_and_lost_states_give_nan(embedded):
    assert np.isnan(plain_call(embedded[1], "step", np.ones(3), 0, None, np.empty(3))).all()
    assert np.isnan(embedded[1].call("step", np.array([np.nan, 0, 0]), 0, np.ones(1))).all()


def test_saturated_units_stay_exact(embedded):
    model, library = embedded
    assert max(differences(library, model, model.integrator, 1e3 * random(4, 5)).values()) < 1e-12


def test_threads_share_nothing_and_nothing_is_allocated(embedded):
    def adjoint(u):
        return plain_call(embedded[1], "adjoint", u, 0, np.ones(1), u, np.empty(3))

    states = random(400, 3).numpy()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(adjoint, states)), list(map(adjoint, states)))
    Path("a.c").write_text(embedded[1].source.files["surrogate.c"])
    subprocess.run(["gcc", "-c", "-fno-pic", "-fno-stack-protector", "a.c"], check=True)
    symbols = [
        x.split()[-2:] for x in subprocess.check_output(["nm", "a.o"], text=True).split("\n")
    ]
    assert {x[0] for x in symbols if x} <= set("tTrRU")  # code and constants, and no variable
    assert {x[1] for x in symbols if x[:1] == ["U"]} <= {"sin", "cos", "fmod", "memcpy", "memset"}


def test_the_adjoints_scratch_space_grows_as_the_root_of_the_substeps():
    model = model_of(Space.of(50), "stencil")
    one, many = (write_source(model, Integrator("rk4", 1, x), "a").work for x in (1, 10_000))
    assert many - one == 2 * 100 * 50


@pytest.mark.slow
def test_a_large_grid_has_a_small_source():
    model = on_ks(256, 88)
    library = compiled(model)
    assert len(library.source.files["surrogate.c"]) < 500_000
    assert max(differences(library, model, model.integrator, random(4, 256)).values()) < 1e-10


def test_the_check_sees_a_wrong_adjoint(embedded):
    model, source = embedded[0], embedded[1].source
    wrong = source.files["surrogate.c"].replace("z[1][INPUT_SOURCE[i]] +=", "z[1][0] +=")
    library = Library(replace(source, files={"surrogate.c": wrong}), ["gcc"])
    found = differences(library, model, model.integrator, random(4, 5))
    assert found.pop("adjoint") > 1e-4 and max(found.values()) < 1e-12


HOSTILE = ("*/ boom /*", "a\nboom\r#error", "??/", "\\", "θ\u202e\x00", "'\"&", "{{ x }}" * 40)


@pytest.mark.parametrize("name", ["field", "Z" * LONGEST])
def test_users_names_stay_text_and_fortran_gets_cs_numbers(name):
    space = Space.of(7, names=HOSTILE, parameters={"*/\n!$omp boom": RHO["rho"]})
    model = model_of(space, solver="increment")
    for file, text in write_source(model, model.integrator, name).files.items():
        Path(file).write_text(text, "utf-8")
    Path("main.f90").write_text(
        f"use {name}\nimplicit none\ndouble precision :: u(7) = 0.25d0, v(7)\n"
        f"call {name}_step(u, 0d0, [0.5d0], v)\nprint *, v, {name}_dt\nend\n"
    )
    subprocess.run(["gcc", *STRICT, "-c", f"{name}.c", f"{name}.h"], check=True)
    sources = [f"{name}.f90", "main.f90", f"{name}.o"]
    subprocess.run(["gfortran", "-std=f2018", *STRICT[1:], *sources], check=True)
    found = np.array(subprocess.check_output("./a.out").split(), float)
    np.testing.assert_allclose(found, [*model.step(torch.full((7,), 0.25).double()), 0.05], 1e-12)


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_makefile_of_the_docs_links():
    system = make_system("lorenz63")
    for file, text in write_source(system, Integrator("rk4", 0.02), "surrogate").files.items():
        Path(file).write_text(text, "utf-8")
    page = (ROOT / "docs/export.md").read_text("utf-8")
    Path("Makefile").write_text(page.split("```make\n")[1].split("```")[0])
    Path("main.f90").write_text(
        "use surrogate\ndouble precision :: v(3)\n"
        "call surrogate_rhs([1d0, 2d0, 3d0], 0d0, du_dt=v)\nprint *, v\nend\n"
    )
    subprocess.run(["make"], check=True)
    found = np.array(subprocess.check_output("./main").split(), float)
    np.testing.assert_allclose(found, [10, 23, -6])


CPP = ("g++", "-x", "c++", "-std=c++11", *STRICT[1:])
needs_cpp = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")


@needs_cpp
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "forced ring")) for x in QUICK]
)
def test_compiled_as_cpp_it_has_the_same_names_and_numbers(name):
    model = MODELS[name]().requires_grad_(False)
    source = write_source(model, model.integrator, "surrogate")
    require_pytorchs_numbers(model, Library(source, CPP))


def test_a_plain_name_reads_as_it_is():
    assert as_comment("θ_1 (m/s)") == "'θ_1 (m/s)'"


@pytest.mark.parametrize(
    "name", ["", "1a", "_a", "a-b", "a\n", "é", "../a", "int", "Math", "a" * 51]
)
def test_a_prefix_must_suit_both_languages(name):
    with pytest.raises(UserError, match=r"name=.*C (and|or) Fortran"):
        require_identifier(name)


def test_an_adaptive_solver_gets_fixed_steps_within_its_tolerance():
    system, states = make_system("lorenz63"), 10 * random(4, 3)
    own = Integrator("dopri5", 0.1, rtol=1e-8, atol=1e-8)
    with pytest.warns(Notice, match="solver=dopri5.*of tsit5 instead"):
        fixed = with_fixed_steps(system, own, states)
    exact = Integrator("dopri8", 0.1, rtol=1e-12, atol=1e-12)
    found, expected = (x.advance(system, states[:, None]) for x in (fixed, exact))
    np.testing.assert_allclose(found, expected, rtol=2e-8, atol=2e-8)
    assert fixed.substeps <= 64


def test_what_cannot_be_written_out_is_named():
    good, own = (
        MODELS["mlp"](),
        model_of(Space.of(2), "custom", factory=lambda d: torch.nn.Linear(d, d)),
    )
    hybrid = Surrogate(FunctionField(torch.sin), good.part, good.space)
    for model, words in ((own, "UsersModel.*network"), (hybrid, "FunctionField.*known part")):
        with pytest.raises(UserError, match=words):
            write_source(model, good.integrator, "a")
    good.learned.network.weights[0][0, 0] = torch.nan
    with pytest.raises(UserError, match="not finite"):
        write_source(good, good.integrator, "a")
