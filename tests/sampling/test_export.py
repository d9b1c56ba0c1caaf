import ctypes
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import dynlearn
from tests.helpers import ROOT, command, train

needs_compilers = pytest.mark.skipif(
    not (os.environ.get("CI") or shutil.which("gfortran")), reason="needs gcc and gfortran"
)
CYCLE = ("system.u0=[1,0]", "system.dt=0.1")
KNOWN = "def known(u):\n    return 0.1 - u / 3.3 + 0.7 * u.abs() ** 1.1\n"


@pytest.mark.parametrize("kind", ["lorenz63", "lorenz96", "ks"])
def test_onnx_equals_pytorch_at_any_batch_size(kind, request):
    if kind == "ks":
        train("system=ks", "system.points=24")
    else:
        shutil.copytree(request.getfixturevalue(f"{kind}_run"), "run")
    command("export", "run=run").succeeds()
    field = dynlearn.load("run")
    session = onnxruntime.InferenceSession("run/field.onnx", providers=["CPUExecutionProvider"])
    for batch in (1, 17):
        states = np.random.default_rng(0).normal(size=(batch, field.dim)).astype(np.float32)
        (found,) = session.run(None, {session.get_inputs()[0].name: states})
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, field(states.astype(float)), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["known", pytest.param("spectral", marks=pytest.mark.slow)])
def test_onnx_in_float64_is_exact(kind, brief_pilot):
    Path("own.py").write_text(KNOWN)
    code = ["system.known=own.py:known"] * (kind == "known")
    if code:
        train("system=custom", f"system.field={ROOT}/tests/zoo.py:torch_cycle", *CYCLE, *code)
    else:
        train("system=ks", "system.points=24", "model=spectral")
    out = command("export", "run=run", "precision=float64", "to=a b,c/x.onnx", *code).succeeds()
    assert "Note" not in out.err + out.out
    field = dynlearn.load("run", *(x.partition("=")[2] for x in code)).double()
    states = np.random.default_rng(0).normal(size=(5, field.dim))
    (found,) = onnxruntime.InferenceSession("a b,c/x.onnx").run(None, {"u": states})
    np.testing.assert_allclose(found, field(states), rtol=1e-12, atol=1e-12)
    if code:
        command("export", "run=run", "format=c", *code).is_refused(code[0], "format=onnx")


@needs_compilers
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
def test_a_delay_model_is_exact_in_both_formats():
    times = 0.1 * np.arange(300)
    np.savetxt("x.csv", np.c_[times, np.sin(times)], delimiter=",", header="t,x", comments="")
    keys = ("system.delays=3", "trainer.max_steps=2", "evaluation=none", "logger=none")
    command("train", "system=data", "system.path=x.csv", *keys, "hydra.run.dir=run").succeeds()
    for choice in ("format=c", "precision=float64"):
        assert float(command("export", "run=run", choice).succeeds().out.split()[-2]) < 1e-12


@needs_compilers
@pytest.mark.parametrize("kind", ["lorenz63", "lorenz96"])
def test_c_from_a_float32_run_takes_the_models_step(kind, request):
    run = request.getfixturevalue(f"{kind}_run")
    out = command("export", f"run={run}", "format=c", "to=a b/c=d", "name=ocean").succeeds().out
    assert "differs from PyTorch" in out
    assert sorted(os.listdir("a b/c=d")) == ["ocean.c", "ocean.f90", "ocean.h", "ocean_mod.f90"]
    subprocess.run(["gcc", "-shared", "-fPIC", "a b/c=d/ocean.c", "-lm"], check=True)
    model = dynlearn.load(run).double()
    u = np.random.default_rng(0).normal(size=model.dim)
    expected, address = model.step(torch.tensor(u)), ctypes.c_void_p(u.ctypes.data)
    ctypes.CDLL(os.path.abspath("a.out")).ocean_step(address, ctypes.c_double(0), None, address)
    np.testing.assert_allclose(u, expected, rtol=1e-12, atol=1e-12)


def test_without_a_compiler_the_source_is_written_and_said_to_be_unchecked(monkeypatch):
    train("solver=dopri5")
    monkeypatch.setenv("CC", "none")
    done = command("export", "run=run", "format=c").succeeds()
    assert "not checked" in done.err and "tsit5 instead" in done.err and "differs" not in done.out
    assert "tsit5" in Path("run/surrogate.h").read_text()


@needs_compilers
@pytest.mark.parametrize(
    ("compiler", "words"),
    [("gcc -DDIM=1", "could not compile"), ("gcc -fsingle-precision-constant", "differs from")],
)
def test_source_that_fails_its_check_is_not_written(compiler, words, lorenz63_run, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    command("export", f"run={lorenz63_run}", "format=c", "to=out").is_refused(words, "CC")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "keys",
    [
        "format=fortran",
        "precision=half",
        "name=ocean",
        "format=c precision=float32",
        "format=c name=2d",
        "format=c to=file",
    ],
)
def test_a_wrong_setting_is_named(keys, lorenz63_run):
    Path("file").touch()
    last = keys.split()[-1].split("=")
    command("export", f"run={lorenz63_run}", *keys.split()).is_refused(*last)
