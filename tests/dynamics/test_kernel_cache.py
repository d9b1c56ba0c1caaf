import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile

from dynlearn.dynamics._kernels import kernel_cache

HEAD = "from dynlearn.dynamics._kernels.jit import jit\n"
INNER = f"{HEAD}from toy.numbers import STEP\n@jit\ndef inner(x):\n    return x + STEP\n"
OUTER = f"{HEAD}from toy.inner import inner\n@jit\ndef outer(x):\n    return 2 * inner(x)\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Calls a kernel as a new process would. Gives its answer, and whether the cache had it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("toy").mkdir()
    Path("toy/inner.py").write_text(INNER)
    Path("toy/outer.py").write_text(OUTER)

    def start(step):
        Path("toy/numbers.py").write_text(f"STEP = {step}\n")
        kernel_cache._read.cache_clear()
        kernel_cache._fingerprint.cache_clear()
        importlib.invalidate_caches()
        outer = importlib.import_module("toy.outer").outer
        answer = outer(0)
        for name in ("toy", "toy.numbers", "toy.inner", "toy.outer"):
            del sys.modules[name]
        return answer, bool(outer.stats.cache_hits)

    return start


def test_an_edit_two_imports_away_compiles_again_and_clears_the_old_code(start):
    assert [start(1), start(1), start(5)] == [(2, False), (2, True), (10, False)]
    assert len(list(Path("toy").rglob("outer*.nbc"))) == 1


def test_a_failed_write_stops_nothing_and_revives_no_old_code(start, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    start(1)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [start(5), start(5)] == [(10, False), (10, False)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(suffix, start):
    start(1)
    for file in Path("toy").rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:20])
    assert [start(1), start(1)] == [(2, False), (2, True)]


def test_each_vector_width_keeps_code_of_its_own(start, monkeypatch):
    found = []
    for width in (64, 128, 64):
        monkeypatch.setattr(kernel_cache, "LINE_BYTES", width)
        found.append(start(1))
    assert found == [(2, False), (2, False), (2, True)]


def printed(program, **variables):
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize(("features", "width"), [("", "64"), ("+avx2,+avx512f", "128")])
def test_the_vector_width_is_that_of_numbas_target(features, width):
    program = "from dynlearn.dynamics._kernels.lanes import LINE_BYTES; print(LINE_BYTES)"
    assert printed(program, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features) == width


WITHOUT_JIT = """
import numpy as np, torch, dynlearn
from dynlearn.models import make_model
from dynlearn.dynamics.tangents import Orbits

system, u = dynlearn.make_system("lorenz63"), np.array([1.0, 2, 3])
model = system.surrogate(make_model(system.space, "mlp", width=4, depth=1))
model.integrator = system.integrator
model.jacobian(torch.ones(2, 3)).sum().backward()
assert (model.step(u) == u).all()  # its weights are zero
states = torch.tensor(u)[None]
path = Orbits(system.flow_over(None, states), states, 2).run(3)[0]
torch.testing.assert_close(path[:, 0], dynlearn.rollout(system, u, 3).states[0, 1:])
print(system.rhs(0, u).tolist())
"""


@pytest.mark.slow
def test_numba_disable_jit_leaves_the_work_to_pytorch():
    assert printed(WITHOUT_JIT, NUMBA_DISABLE_JIT="1") == "[10.0, 23.0, -6.0]"
