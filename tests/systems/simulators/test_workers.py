"""Workers that die, come late or hang never leave a wrong sample."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import torch

import dynlearn
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.sampling.pipeline.connection import connected
from dynlearn.systems.simulators import pool
from dynlearn.systems.simulators.store import read_samples
from tests.helpers import command, weights

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


@contextmanager
def simulator(function, executor=None, **keys):
    system = dynlearn.make_system("scipy", field=function, u0=[1.0], max_calls=100)
    given = ["system=scipy", "system.dt=1", "system.answers=store"]
    given += [f"system.{key}={x}" for key, x in keys.items()]
    with connected(system, validate(compose(given)), None, executor):
        yield system.simulator


def values(field, *states):
    return field.forward(torch.tensor(states).double()[:, None])[:, 0].tolist()


def in_the_store():
    return sorted(row for file in read_samples(Path("store")) for row in file.rows.tolist())


def wait_for(name):
    end = time.monotonic() + 120
    while not Path(name).exists():
        assert time.monotonic() < end
        time.sleep(0.02)


def test_a_lost_call_is_tried_again_and_never_stored():
    def field(t, u):
        if u[0] == 5 or (u[0] == 3 and not os.path.exists("crashed")):
            open("crashed", "w").close()
            os.kill(os.getpid(), signal.SIGTERM)
        return 2 * u

    with simulator(field, timeout=60) as box:
        np.testing.assert_array_equal(values(box, 3, 4, 5), [6, 8, np.nan])
        assert (box.call_count.retries, box.call_count.failed) == (2, 1)
    assert in_the_store() == [[3, 6], [4, 8]]


def wait_for_the_end_of(pid):
    with pytest.raises(ProcessLookupError):
        for _ in range(6000):
            os.kill(int(pid), 0)
            time.sleep(0.02)


@pytest.mark.slow
def test_a_process_that_died_or_retired_while_idle_costs_no_call(monkeypatch):
    Path("sim.py").write_text(
        "import os, time\n"
        "time.sleep(3 * os.path.exists('slow'))\n"
        "def field(t, u):\n"
        "    return [os.getpid() + 0.5 if u[0] > 5 else u[0]]\n"
    )
    with simulator("sim.py:field", timeout=2) as box:
        (first,) = values(box, 6)
        Path("slow").touch()
        os.kill(int(first), signal.SIGTERM)
        wait_for_the_end_of(first)
        monkeypatch.setattr(pool, "IDLE_SECONDS", 2)
        (second,) = values(box, 7)
        monkeypatch.setattr(pool, "IDLE_SECONDS", 300)  # only loky's own clock has the short one
        wait_for_the_end_of(second)
        assert len({first, second, *values(box, 8)}) == 3
        assert box.call_count.retries == box.call_count.failed == 0


def test_workers_find_the_files_beside_the_simulator_and_use_one_thread():
    Path("code").mkdir()
    Path("code/sim.py").write_text("from physics_beside import field\n")
    Path("code/constants_beside.py").write_text("GAIN = 2\n")
    Path("code/physics_beside.py").write_text(
        "import os\n"
        "def field(t, u):\n"
        "    from constants_beside import GAIN\n"
        "    limits = [x for key, x in os.environ.items() if key.endswith('_THREADS')]\n"
        "    return [limits.count('1')] if u[0] == 9 else GAIN * u\n"
    )
    with simulator("code/sim.py:field", timeout=60) as box:
        assert values(box, 3, 9) == [6, 7]


def test_a_busy_executor_is_waited_for_and_a_hung_call_is_not():
    release = threading.Event()

    def field(t, u):
        release.wait(60 * (u[0] == 7))
        return 2 * u

    with ThreadPoolExecutor(1) as threads, simulator(field, threads, timeout=0.5) as box:
        assert values(box, 2) == [4]
        threads.submit(time.sleep, 1.5)
        assert values(box, 3) == [6]
        assert np.isnan(values(box, 7, 8)).all()
        release.set()
    assert in_the_store() == [[2, 4], [3, 6]]


@pytest.mark.slow
@pytest.mark.parametrize("as_executor", [False, True])
def test_a_dask_client_whose_workers_come_late(as_executor):
    from distributed import Client, LocalCluster

    Path("sim.py").write_text("from late_beside import field\n")
    Path("late_beside.py").write_text("def field(t, u):\n    return 2 * u\n")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor() if as_executor else client
        with simulator("sim.py:field", executor, timeout=2) as box:
            threading.Timer(3, cluster.scale, [1]).start()
            assert values(box, 2, 3) == [4, 6] and box.call_count.retries == 0
    del sys.modules["late_beside"]


HANGS_ONCE = """
import os, time

def lorenz(t, u):
    lorenz.calls += 1
    if lorenz.calls == 150 and os.path.exists("armed"):
        with open("pid", "w") as file:
            file.write(str(os.getpid()))
        os.rename("pid", "busy")
        time.sleep(300)
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

lorenz.calls = 0
"""


@pytest.mark.slow
@pytest.mark.parametrize("kill", [os.killpg, os.kill])
def test_sigterm_in_mid_call_stops_at_once_and_resumes_to_the_same_weights(kill):
    Path("sim.py").write_text(HANGS_ONCE)
    code = "system.field=sim.py:lorenz"
    run = ("system=scipy", code, "system.u0=[-5,-8,20]", "system.dt=0.01", "system.max_calls=600")
    run += ("logger=none", "evaluation=none")
    command("train", *run, "hydra.run.dir=whole").succeeds()
    Path("armed").touch()
    line = [sys.executable, "-m", "dynlearn.train", *run, "system.timeout=600", "hydra.run.dir=cut"]
    job = subprocess.Popen(line, start_new_session=True)
    try:
        wait_for("busy")
        kill(job.pid, signal.SIGTERM)
        assert job.wait(60) == 143
        wait_for_the_end_of(Path("busy").read_text())
    finally:
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
    Path("armed").unlink()
    rows = np.concatenate([x.rows for x in read_samples(Path("cut/answers"))])
    assert len(rows) >= 149 and np.isfinite(rows).all()
    command("train", "resume=cut", code).succeeds()
    assert weights("cut") == weights("whole")
