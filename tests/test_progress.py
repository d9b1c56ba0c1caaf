import sys
import time
from types import SimpleNamespace

import pytest

from dynlearn import progress
from dynlearn.dynamics._kernels.jit import jit
from dynlearn.experiments.application import run_command
from dynlearn.progress import bars, compiling, heartbeat, say, showing_rate


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time passes only when a test says so."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress, "_display", progress._Display())
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.002)
    return clock


@pytest.fixture
def after(clock, capsys):
    """What is printed once some seconds have passed."""

    def after(seconds):
        with progress._display.lock:
            capsys.readouterr()
            clock.now += seconds
        for _ in range(2000):
            time.sleep(0.002)
            with progress._display.lock:
                if text := capsys.readouterr().err:
                    return text
        return ""

    return after


def test_a_stage_that_never_ticks_writes_to_a_log_within_five_seconds(after):
    with heartbeat(), bars("Transient", 10):
        lines = [after(4), after(4)]
    assert [(x.split()[0], x.split()[-1], x.count("\n")) for x in lines] == [
        ("Transient", "00:04<?", 1),
        ("Transient", "00:08<?", 1),
    ]


def test_a_quick_stage_prints_nothing(capsys):
    with heartbeat(), bars("Quick", 1) as tick:
        tick(1)
        time.sleep(0.02)
    assert capsys.readouterr().err == ""


def test_a_command_shows_life_outside_any_bar(after, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train"])
    with pytest.raises(SystemExit) as stop:
        run_command("train", lambda arguments: after(4))
    assert stop.value.code == "Working 00:04\n"


def test_the_estimate_counts_neither_warming_up_nor_compiling(clock, after):
    progress._display.announced = True
    with bars("Training", 102) as tick:
        clock.now += 50
        tick(1)
        compiling(True)
        compiling(True)
        assert after(30).endswith("01:20<compiling\n")
        compiling(False)
        compiling(False)
        tick(4)
        assert after(4).endswith("01:24<01:37\n")  # 97 are left, at one a second


def test_the_estimate_follows_a_change_of_pace(clock, after):
    with bars("Rollouts", 1000) as tick:
        for seconds in [0.01] * 100 + [10] * 160:
            clock.now += seconds
            tick(1)
        assert after(4).split("<")[1].startswith("2:03:")  # 740 are left, at ten seconds each


def test_work_that_may_end_early_gives_an_upper_bound(after, capsys):
    with bars("Waiting", progress.AtMost(61)) as tick:
        tick(1)
        tick(4)
        assert after(4).endswith("<00:56 at most\n")
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("calls", "ending"),
    [(8000, ", 2,000 calls a second"), (6, ", 1.5 calls a second"), (1, ", 4.0 s a call"), (0, "")],
)
def test_a_stage_shows_the_rate_of_its_own_calls(calls, ending, after):
    made = SimpleNamespace(calls=500)
    with showing_rate(lambda: made.calls), bars("Reference", 10):
        made.calls += calls
        assert after(4).endswith(f"00:04<?{ending}\n")


def test_numba_compiling_is_announced_once(capsys):
    with bars("Training", 1):
        for dtype in (int, float):
            jit(eval("lambda x: x + 1"))(dtype(1))
    assert capsys.readouterr().err.count("Compiling kernels") == 1


def test_on_a_terminal_a_note_takes_the_place_of_the_bar(after, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_can_redraw", lambda: True)
    with bars("Training", 2):
        assert "\n" not in after(1)
        with progress._display.lock:
            capsys.readouterr()
            say("Note")
            assert capsys.readouterr().err.split("\r")[-1] == "Note\n"
