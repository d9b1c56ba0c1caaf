"""The Fortran 4D-Var, linked to an exported adjoint, recovers a state."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dynlearn import make_system
from dynlearn.analysis.export.c.source import write_source
from dynlearn.dynamics.integrator import Integrator
from tests.helpers import ROOT

EXAMPLE = ROOT / "examples" / "fortran"
pytestmark = pytest.mark.skipif(
    not (os.environ.get("CI") or shutil.which("gfortran")), reason="needs gcc and gfortran"
)


def require_recovery(printed, folder):
    cost, gradient = map(float, printed.split("True start")[0].split()[-2:])
    _, truth, _, analysis, _ = np.split(np.loadtxt(f"{folder}/analysis.txt"), [1, 4, 7, 10], 1)
    assert gradient < 1e-3  # a line search ends there only if the adjoint is the cost's
    assert 10 < cost < 50  # half a chi-squared of 51 observations: 25.5 ± 5
    assert np.sqrt(np.mean((analysis - truth) ** 2)) < 1


def test_the_4d_var_recovers_a_state_of_lorenz63():
    system = make_system("lorenz63")
    for file, text in write_source(system, Integrator("rk4", 0.02, 2), "surrogate").files.items():
        Path(file).write_text(text, "utf-8")
    sources = ["surrogate.f90", EXAMPLE / "assimilate.f90", "surrogate.c"]
    subprocess.run(["gfortran", "-Wall", "-Wextra", "-Werror", *sources], check=True)
    states = [np.array([-5.0, -7.0, 20.0])]
    for _ in range(50):
        states.append(system.step(states[-1], dt=0.02))
    truth = "\n".join(" ".join(map(str, x)) for x in states) + "\n"
    require_recovery(subprocess.check_output("./a.out", input=truth, text=True), ".")


@pytest.mark.slow
def test_the_script_goes_from_the_program_to_the_analysis():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    line = ["sh", ROOT / "examples/gallery/fortran.sh", "evaluation=none", "data.calls=400"]
    work = Path("a folder/outputs/fortran")
    work.mkdir(parents=True)
    subprocess.run(line, cwd="a folder", env=os.environ | {"PATH": path}, timeout=900, check=True)
    require_recovery((work / "assimilate.log").read_text(), work)
    assert Path("a folder/fortran.png").exists()
