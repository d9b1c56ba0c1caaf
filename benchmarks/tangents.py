"""What a simulator's own tangent buys at equal calls: `python -m benchmarks.tangents`.

It learns DAPPER's Lorenz 96, whose `dstep_dx` is approximate, and `examples/fortran/model.f90`,
whose tangent is exact. It needs gfortran and `pip install dapper==1.7.1`. Training is cut short and
the long rollouts are brief, so the rows compare errors and give no verdicts.
"""

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import dynlearn
from benchmarks.published import ROOT
from benchmarks.rows import QUIET, Row, run_rows
from dynlearn.dynamics.surrogate import Surrogate

SEEDS = (32, 33, 34)
BUILD = tempfile.TemporaryDirectory()
BRIEF = QUIET | {"recipe": "precise", "model": "auto", "evaluation.diagnostics": ["rollouts"]}
BRIEF |= {"evaluation.duration": 2, "evaluation.transient": 0.5, "evaluation.exponents": 1}


def lorenz96(with_tangent: bool, keys: Row, **options) -> Surrogate:
    from dapper.mods import Lorenz96 as model

    dt, keys = 0.05, keys | {"system": "stepper", "system.max_calls": 1500}
    jac = (lambda u: model.dstep_dx(u, 0, dt)) if with_tangent else None
    options |= {"steps": 700, "jac": jac, "overrides": keys}
    return dynlearn.fit(lambda u: model.step(u, 0, dt), model.x0(40), dt, **options)


@cache
def built(name: str) -> Path:
    program, source = Path(BUILD.name) / name, ROOT / f"examples/fortran/{name}.f90"
    subprocess.run(["gfortran", "-O2", "-o", program, source], check=True)
    return program


def fortran(with_tangent: bool, keys: Row, **options) -> Surrogate:
    keys = keys | {"system.command": [built("model"), "{input}", "{output}", "{dt}"]}
    if with_tangent:
        keys["system.tangent"] = [built("tangent"), "{input}", "{direction}", "{output}", "{dt}"]
    keys["system.max_calls"] = 1000
    return dynlearn.fit("program", [1, 1, 20], 0.1, steps=60, overrides=keys, **options)


SYSTEMS = {"dapper": lorenz96, "fortran": fortran}


def learned(case: str) -> Row:
    system, tangent, seed = case.split(",")
    keys = BRIEF | {"data.seed": int(seed)}
    options = {"method": "mcjac", "seed": int(seed), "progress": False}
    record = SYSTEMS[system](tangent == "with", keys, **options).record
    metrics, errors = record.metrics, ("field_error", "jacobian_error")
    return {
        "system": system,
        "tangent": tangent,
        "seed": int(seed),
        "derivatives": record.config["system"]["derivatives"],
        "terms": " + ".join(metrics["training/terms"]),
        "calls": metrics["simulator/training_calls"],
        "states": metrics["heldout/states"],
        "digest": f"#{metrics['heldout/digest']}",
        **{key + end: metrics[key + end] for key in errors for end in ("", "_se")},
        "own_error": metrics["fresh/error"],
        "own_jacobian": metrics["fresh/jacobian"],
    }


CASES = [f"{x},{way},{seed}" for seed in SEEDS for x in SYSTEMS for way in ("without", "with")]

if __name__ == "__main__":
    run_rows("tangents", "python -m benchmarks.tangents", CASES, learned, sys.argv[1:])
