"""Timing and peak memory, for the other benchmarks. Memory is read as Linux reports it."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.published import ROOT


def seconds(work: Callable[[], object]) -> float:
    """CPU time, which other work on the machine changes less than it does the clock's."""
    began = time.process_time()
    work()
    return time.process_time() - began


def interleaved(works: dict[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """Each work's times, after one call to warm it up."""
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(1 + rounds)]
    return {name: [found[name] for found in times[1:]] for name in works}


def ratios(tops: list[float], bottoms: list[float]) -> dict[str, float]:
    found = [top / bottom for top, bottom in zip(tops, bottoms, strict=True)]
    return {"ratio": statistics.median(found), "ratio_min": min(found), "ratio_max": max(found)}


def memory_gb(kind: str = "VmHWM") -> float:
    """This process's peak, or with VmRSS its present size."""
    return int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def run_command(application: str, *arguments: str, status: int = 0) -> dict[str, float]:
    """A command's time and peak memory, with nothing in the cache of reference rollouts."""
    line = [sys.executable, "-m", f"dynlearn.{application}", *arguments]
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        environment = os.environ | {"DYNLEARN_CACHE": cache, "WANDB_MODE": "offline"}
        began = time.perf_counter()
        child = subprocess.Popen(line, cwd=ROOT, env=environment, stdout=log, stderr=log)
        _, code, usage = os.wait4(child.pid, 0)
        elapsed, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(code)
        if child.returncode != status:
            log.seek(0)
            raise SystemExit(f"{' '.join(line)} failed:\n{log.read()}")
    cpu = usage.ru_utime + usage.ru_stime
    return {"seconds": elapsed, "peak_gb": usage.ru_maxrss * 1024e-9, "cpu_seconds": cpu}
