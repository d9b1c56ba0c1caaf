"""Workers are threads, in a Dask worker and at home, so whatever they share must bear that."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import dynlearn
from dynlearn.systems.simulators.code import import_file

# The first thread to import a part of joblib is held there, while the others start their calls.
FRESH_WORKER = """
import sys, threading, time
from concurrent.futures import ThreadPoolExecutor
import cloudpickle, numpy as np
from dynlearn.systems.simulators.pool import in_own_process

class Doubling:
    def evaluate(self, question, rows):
        return 2 * rows, None

importers = set()

def watch(event, arguments):
    name = threading.current_thread().name
    if event == "import" and arguments[0].startswith("joblib") and name.startswith("worker"):
        importers.add(name)
        time.sleep(0.02)

def call(number):
    time.sleep(0.03 * number)
    packed = (), cloudpickle.dumps(Doubling())
    return in_own_process(packed, "value", np.full(1, number), 60)[0][0]

print("joblib" in sys.modules)
sys.addaudithook(watch)
with ThreadPoolExecutor(3, "worker") as threads:
    print(*threads.map(call, range(3)), len(importers) <= 1)
"""


def test_threads_never_import_joblib_side_by_side():
    done = subprocess.run(
        [sys.executable, "-c", FRESH_WORKER], capture_output=True, text=True, timeout=120
    )
    assert done.stdout.splitlines() == ["True", "0 2 4 True"], done.stderr


def test_no_thread_gets_a_users_file_that_is_half_run():
    file = Path("slow.py").resolve()
    file.write_text("import time\ntime.sleep(0.2)\nGAIN = 2\n")
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(lambda _: import_file(file).GAIN, range(2))) == [2, 2]


def test_a_dropped_imaginary_part_fails_its_call_after_another_thread_has_left():
    first_inside, second_inside, first_left = (threading.Event() for _ in range(3))

    def field(t, u):
        if u[0] == 5:
            first_inside.set()
            second_inside.wait(60)
        if u[0] == 7:
            second_inside.set()
            first_left.wait(60)
            return np.emath.sqrt(-u).astype(float)
        return -u

    code = dynlearn.make_system("scipy", field=field, u0=[1.0]).simulator.code
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(code.evaluate, "value", np.array([[5.0]]))
        first_inside.wait(60)
        second = threads.submit(code.evaluate, "value", np.array([[7.0]]))
        assert first.result()[0].tolist() == [[-5]]
        first_left.set()
        values, error = second.result()
    assert np.isnan(values).all() and "ComplexWarning" in error
    assert warnings.filters == before
