"""`system=program`: real programs, by files and by a pipe, and all the ways in which they fail."""

import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.integrate import solve_ivp

import dynlearn
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.overrides import parse
from dynlearn.config.stored import code_overrides, require_code
from dynlearn.sampling.pipeline.build import build_system
from dynlearn.sampling.pipeline.connection import connected
from tests.helpers import ROOT, command, config, metrics, record

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")
FILES, U = ["{input}", "{output}"], np.array([1.0, 0.3, -2.0])
each_way = pytest.mark.parametrize("files", [FILES, []], ids=["files", "pipe"])


@pytest.fixture(autouse=True)
def calls(tmp_path, monkeypatch):
    """The folder of the calls' folders."""
    (folder := tmp_path / "the calls").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def running(calls, wait=0):
    """The processes whose folder is a call's, once they have had so many seconds to end."""
    deadline = time.monotonic() + wait
    while True:
        every = psutil.process_iter(["cwd"])
        found = [x for x in every if (x.info["cwd"] or "").startswith(str(calls))]
        if not found or time.monotonic() > deadline:
            return found
        time.sleep(0.05)


def build(path="thomas", *flags):
    Path(path).parent.mkdir(exist_ok=True)
    subprocess.run(["cc", *flags, "-o", path, ROOT / "examples/c/thomas.c", "-lm"], check=True)
    return f"./{path}"


def script(body, name="solver"):
    Path(name).write_text(f"#!/bin/sh\n{body}\n")
    Path(name).chmod(0o755)
    return f"./{name}"


def program(*words, **keys):
    return dynlearn.make_system("program", command=list(words), **{"u0": U, "dt": 0.25} | keys)


def arguments(*words):
    named = code_overrides({"system": {"command": list(words)}})
    return [*named, "system=program", "system.u0=[1,0.3,-2]", "system.dt=0.25", "logger=none"]


def thomas(t, u, b=0.18):
    return np.sin(np.roll(u, -1)) - b * u


def exact(u, b=0.18):
    return solve_ivp(thomas, (0, 0.25), u, args=(b,), rtol=1e-12, atol=1e-12).y[:, -1]


@each_way
def test_a_c_program_in_a_folder_with_spaces_gets_its_values(files, calls, monkeypatch):
    path = build("my solvers/thomas; $(x)")
    system = program(path, "{dt}", "{b}", *files, vary={"b": [0.1, 0.2]})
    monkeypatch.chdir("/")
    for b in (0.11, 0.19):
        system.fixed = {"b": b}
        np.testing.assert_allclose(system.step(U), exact(U, b), atol=1e-9)
    system.simulator.code.close()
    assert not running(calls) and not list(calls.iterdir())


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_the_fortran_example():
    subprocess.run(["gfortran", "-o", "model", ROOT / "examples/fortran/model.f90"], check=True)

    def rates(t, u):
        x, y, z = u
        return [200 * np.tanh((y - x) / 20), x * (28 - z) - y, x * y - 8 * z / 3]

    expected = solve_ivp(rates, (0, 0.25), U, rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(program("model", *FILES, "{dt}").step(U), expected, atol=1e-6)
    with pytest.raises(ValueError, match="ERROR STOP usage: model INPUT OUTPUT DT"):
        program("model", *FILES)


RATES = """
import io, sys
import numpy as np

def load(file, format):
    if format == "raw":
        return np.frombuffer(file.read(48)).reshape(2, 3)
    if format == "npy":
        return np.load(io.BytesIO(file.read(128 + 48)))
    return np.array(file.readline().split(), float).reshape(2, 3)

format, *paths = sys.argv[1:]
source, sink = map(open, paths, ("rb", "wb")) if paths else (sys.stdin.buffer, sys.stdout.buffer)
while source.peek(1):
    rates, out = np.sin(load(source, format)) * [[1], [2]], io.BytesIO()
    (np.save if format == "npy" else np.savetxt)(out, rates)
    sink.write(rates.tobytes() if format == "raw" else out.getvalue())
    sink.flush()
"""


@pytest.mark.parametrize("format", ["text", "raw", "npy"])
@pytest.mark.parametrize("files", [pytest.param(FILES, marks=pytest.mark.slow), []])
def test_a_script_gives_the_rates_of_a_shaped_state(format, files):
    Path("rates.py").write_text(RATES)
    u = np.arange(6.0).reshape(2, 3) / 7
    system = program(sys.executable, "rates.py", format, *files, u0=u, format=format, returns="rhs")
    np.testing.assert_allclose(system.rhs(0, u.ravel()), (np.sin(u) * [[1], [2]]).ravel(), 1e-15)


@pytest.mark.parametrize("format", ["text", "raw", "npy", "netcdf"])
@pytest.mark.parametrize("words", [["cp", *FILES], ["cat", "{input}"], ["cat"]], ids=" ".join)
def test_each_format_goes_each_way_even_beyond_a_pipes_buffer(format, words):
    u = np.random.default_rng(0).normal(size=9000)
    assert (program(*words, u0=u, format=format, returns="rhs").rhs(0, u) == u).all()


def test_words_stay_words_and_named_files_are_found(tmp_path):
    Path("gain.txt").write_text("3")
    Path("inner").mkdir(), os.chdir("inner"), Path("step").write_text("5")
    log = shlex.quote(str(tmp_path / "log"))
    body = (
        f'printf "%s\\n" "$@" > {log}; echo $(cat "${{1#*=}}" "$2") $(cut -d" " -f1 "$6") 0 > "$6"'
    )
    words = ["--gain=../gain.txt", "step", "{text}", "{{t}} `x` *", True, "{input}"]
    system = program(script(body), *words, args={"text": "a {dt}; b"})
    assert system.step(U).tolist() == [35, 1, 0]
    assert (tmp_path / "log").read_text().splitlines()[1:5] == [
        *("step", "a {dt}; b", "{t} `x` *", "true")
    ]


def test_the_time_is_filled_in_and_needs_a_period():
    words = script("""awk -v t="$2" '{printf "%.17g\\n", sin(t) - $1}' "$1" """), "{input}", "{t}"
    system = program(*words, u0=[1], returns="rhs", period=2 * np.pi)
    np.testing.assert_allclose(system.rhs(1.0, np.array([0.5])), np.sin(1) - 0.5)
    with pytest.raises(ValueError, match="depends on t"):
        program(*words, u0=[1], returns="rhs")


def test_a_pipe_stays_alive_for_each_thread_and_one_that_exits_is_started_again(calls):
    code = program(build(), 0.25, 0.18).simulator.code
    (first,) = running(calls)
    states = U + np.linspace(0, 1, 60)[:, None]
    alone = [code.value(0, u, []) for u in states]
    assert running(calls) == [first]
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_equal(list(threads.map(lambda u: code.value(0, u, []), states)), alone)
    assert 1 <= len(running(calls)) <= 3
    once = program(script("read x y z; echo $y $z $x"))
    assert [once.step(u).tolist() for u in states] == np.roll(states, -1, 1).tolist()


@pytest.mark.parametrize(
    "words, keys, message",
    [
        (None, {}, "system.command is missing"),
        ("./solver {input} {output}", {}, "no shell reads it"),
        (["./absent"], {}, "no program ./absent in /"),
        (["cat {input}"], {}, "List each word apart"),
        ([str(ROOT / "README.md")], {}, "not executable"),
        (["cat", "{inptu}"], {}, "{inptu}, which is none of"),
        (["cat", "{output}"], {}, "no {input}"),
        (["cat", "{dt}"], {"dt": None, "returns": "rhs"}, "system.dt is missing"),
        (["cat"], {"vary": {"b": [0, 1]}}, "never get"),
        (["cat"], {"args": [1]}, "by name"),
        (["cat"], {"args": {"dt": 1}}, "taken"),
        (["cat"], {"format": "csv"}, "choose from text, raw, npy, netcdf"),
        (["cat"], {"returns": "field"}, "or rhs"),
    ],
)
def test_a_bad_key_is_named(words, keys, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        dynlearn.make_system("program", command=words, **{"u0": U, "dt": 1} | keys)


@pytest.mark.parametrize(
    "body, files, message",
    [
        ("exit 3", FILES, "exited with status 3"),
        ("read x; exit 3", [], "exited with status 3"),
        ("kill -SEGV $$", FILES, "killed by signal 11"),
        ("true", FILES, "wrote no output file"),
        ("true", [], "exited with no answer"),
        ('echo 1 2 > "$2"', FILES, "short state: its output has 2 numbers"),
        ("while read x; do echo 1 2; done", [], "short state: its output has 2 numbers"),
        ("while read x; do echo 1 2 3 4; done", [], "has 4 numbers"),
        ("sleep 60 & sleep 60", FILES, "no answer within 1 s.*system.timeout"),
        ("trap '' TERM; sleep 60 & wait", [], "no answer within 1 s.*Flush"),
    ],
)
def test_a_failed_call_is_explained_and_its_folder_kept(body, files, message, calls, monkeypatch):
    monkeypatch.setattr("dynlearn.systems.simulators.program.PATIENCE", 0.1)
    solver = script(f"seq 100 >&2; echo its last words >&2; {body}")
    with pytest.raises(ValueError, match=message) as refusal:
        program(solver, *files, timeout=1 if "sleep" in body else None)
    (folder,) = calls.iterdir()
    text = str(refusal.value)
    assert "its last words" in text and str(folder) in text and len(text.splitlines()) <= 10
    assert (folder / "input.txt").read_text() == "1 0.29999999999999999 -2\n"
    assert not running(calls, wait=10)


@pytest.mark.parametrize(
    "body, files, message",
    [
        ('echo 1.5 2 3 > "$2"', FILES, "same output.*stale"),
        ("true", ["{input}"], "back unchanged.*stale"),
        ("cat", [], "back unchanged.*stale"),
    ],
)
def test_a_stale_output_is_refused(body, files, message, calls):
    with pytest.raises(ValueError, match=message):
        program(script(body), *files)
    assert not running(calls)


def test_a_second_answer_is_not_taken_for_the_next_states():
    body = "while read x y z; do echo $y $z $x; [ $x = 7 ] && sleep 0.2 && echo 1 2 3; done"
    code = program(script(body)).simulator.code
    code.value(0, np.array([7.0, 0, 0]), [])
    assert select.select([code._idle[0].child.stdout], [], [], 30)[0]
    with pytest.raises(subprocess.SubprocessError, match="stale"):
        code.value(0, U, [])


def test_a_pipe_that_is_never_flushed_is_told_from_a_slow_one(monkeypatch):
    monkeypatch.setattr("dynlearn.systems.simulators.program.PATIENCE", 0.1)
    with pytest.raises(ValueError, match="answers only when its input is closed. Flush"):
        program(build("thomas", "-Dfflush=ferror"), 0.25, 0.18)
    slow = script(f'[ -e "{Path.cwd()}/warm" ] || sleep 0.6; touch "{Path.cwd()}/warm"; exec "$@"')
    np.testing.assert_allclose(program(slow, build(), 0.25, 0.18).step(U), exact(U), atol=1e-9)


def test_failed_calls_give_nan_and_only_a_few_folders_stay(calls):
    body = 'read x y z < "$1"; case $x in -*) echo negative >&2; exit 1;; esac; echo $z $x $y'
    box = program(script(body), "{input}").simulator
    assert np.isnan([box.at(-U) for _ in range(9)]).all() and box.at(U).tolist() == [-2, 1, 0.3]
    kept = [str(x) for x in calls.iterdir()]
    assert len(kept) == 5 and box.call_count.last_error.rpartition(": ")[2] in kept


def test_six_digits_are_noticed_and_differences_allow_for_them():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        full = program(build(), 0.25, 0.18)
    with pytest.warns(dynlearn.Notice, match="only 6 digits.*10 digits would help"):
        short = program(build("short", "-DDIGITS=6"), 0.25, 0.18)
    states = U + np.linspace(0, 3, 20)[:, None]
    np.testing.assert_allclose(short.step_jacobian(states), full.step_jacobian(states), atol=5e-4)


def asked(*words, states, keys=()):
    """The call count of a job that asks for these states, with the store in `samples`."""
    settings = validate(compose([*arguments(*words), "system.answers=samples", *keys]))
    box = (system := build_system(settings)).simulator
    with connected(system, settings, None):
        values = box.caller.ask("value", states)
    return box.call_count, values


def test_a_rebuilt_program_is_checked_before_its_samples_are_reused():
    states, words = U + np.random.default_rng(0).normal(size=(200, 3)), ("./thomas", "{dt}", 0.18)
    build("thomas", "-DDIGITS=6")
    asked(*words, states=states)
    same = asked(*words, states=states)[0]
    build("thomas", "-DDIGITS=6", "-g")
    rebuilt = asked(*words, states=states)[0]
    assert same.reused == rebuilt.reused == 200 and rebuilt.checks > 3 * same.checks
    Path("changed.c").write_text(
        (ROOT / "examples/c/thomas.c").read_text().replace("- b *", "- 1.005 * b *")
    )
    subprocess.run(["cc", "-DDIGITS=6", "-o", "thomas", "changed.c", "-lm"], check=True)
    with pytest.raises(ValueError, match="not this simulator's"):
        asked(*words, states=states)


def test_the_fingerprint_covers_named_files_words_and_arguments():
    def fingerprint(*words, b=1):
        solver = script('read x y z < "$1"; echo $y $z $x')
        system = program(solver, "{input}", "--file=a.nml", "{b}", *words, args={"b": b})
        return system.simulator.code.fingerprint()

    Path("a.nml").write_text("1")
    found = [fingerprint(), fingerprint("-v"), fingerprint(b=2)]
    assert fingerprint() == found[0]
    Path("a.nml").write_text("2")
    assert len({*found, fingerprint()}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("dask", [False, True])
def test_workers_give_the_same_values_explain_a_hang_and_leave_nothing(dask, calls):
    from distributed import LocalCluster

    body = "while read x y z; do [ $x = 7 ] && echo stuck >&2 && sleep 60; echo $y $z $x; done"
    states = np.vstack([[7.0, 0, 0], U + np.linspace(0, 1, 20)[:, None]])
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2 * dask, protocol="tcp", **options) as cluster:
        workers = f"system.dask={cluster.scheduler_address}" if dask else "system.workers=2"
        with pytest.warns(dynlearn.Notice, match=r"(?s)1 of \d+ calls failed.*within 2 s.*stuck"):
            _, values = asked(script(body), states=states, keys=[workers, "system.timeout=2"])
        assert not running(calls, wait=10)
    np.testing.assert_equal(values, [[np.nan] * 3, *np.roll(states[1:], -1, 1)])


HANGS = """
import sys, numpy as np
from dynlearn.systems.simulators.pool import open_pool
from dynlearn.systems.simulators.program import Program
from dynlearn.systems.simulators.states import start_state

program = Program(start_state([1.0])[1], 1, command=sys.argv[2:])
if sys.argv[1] == "here":
    program.value(0, np.ones(1), [])
with open_pool(program, 1, None, None, 100) as pool:
    list(pool.replies("value", [np.ones((1, 1))]))
"""


@pytest.mark.parametrize(
    "number, where, files",
    [
        (signal.SIGINT, "here", FILES),
        pytest.param(signal.SIGTERM, "here", [], marks=pytest.mark.slow),
        (signal.SIGKILL, "here", []),
        pytest.param(signal.SIGTERM, "worker", [], marks=pytest.mark.slow),
        pytest.param(signal.SIGINT, "worker", FILES, marks=pytest.mark.slow),
    ],
)
def test_no_child_outlives_a_signal(number, where, files, calls):
    solver = script("trap '' TERM INT; timeout 100 sleep 100 & sleep 100")
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    line = [sys.executable, "-c", start + HANGS, where, solver, *files]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as python:
        while len(running(calls)) < 4:
            assert python.poll() is None
            time.sleep(0.05)
        python.send_signal(number)
    assert not running(calls, wait=20)


@pytest.mark.parametrize("key", ["command", "url"])
def test_a_stored_command_or_address_is_asked_for_again_in_words_that_read_back(key):
    value = {"command": ["./a b", "{dt}", "1", 1, 'x,"y"', True], "url": "http://127.0.0.1:1/a,b"}
    stored = {"system": {key: value[key]}}
    with pytest.raises(ValueError, match="If you trust it") as refusal:
        require_code(stored, [])
    advice = shlex.split(str(refusal.value).partition("add: ")[2])
    require_code(stored, advice)
    assert parse(advice)[0].value() == value[key]


@pytest.mark.slow
def test_a_run_folder_starts_nothing_and_says_what_to_add(calls, brief_pilot):
    words = build("a b/thomas"), "{dt}", 0.18
    small = ("data.calls=200", "model.width=4", "trainer.max_steps=2", "recipe=precise")
    command("train", *arguments(*words), *small, "evaluation=none", "hydra.run.dir=run").succeeds()
    assert not running(calls) and config("run")["system"]["command"] == list(words)
    command("evaluate", "run=run").is_refused("system.command=")
    advice = shlex.split(command("train", "resume=run").err.partition("add: ")[2])
    command("train", "resume=run", *advice).succeeds()
    shutil.rmtree("a b")
    assert np.isfinite(dynlearn.load("run").step(U)).all()


@pytest.mark.slow
def test_six_digits_give_a_consistent_model():
    words = build("thomas", "-DDIGITS=6"), "{dt}", 0.18
    done = command("train", *arguments(*words), "system.max_calls=2000", "hydra.run.dir=run")
    assert "only 6 digits" in done.succeeds().err and metrics("run")["simulator/calls"] <= 2000
    assert record("run")["verdict"]["outcome"] == "consistent"
    full, states = program(build(), 0.25, 0.18), dynlearn.rollout(program(*words), U, 400).states[0]
    true = full.step_jacobian(states)
    error = dynlearn.load("run").step_jacobian(states) - true
    assert error.norm() < 3e-3 * (true - true.new_tensor(np.eye(3))).norm()


@pytest.mark.slow
def test_judging_a_python_step_against_a_program():
    keys = {"system.command": [Path(build()), "{dt}", 0.18], "system.max_calls": 1500}
    keys |= {"evaluation.members": 2, "evaluation.duration": 50, "evaluation.transient": 5}
    wrong = dynlearn.judge(
        lambda u: u + 0.25 * thomas(0, u), "program", U, 0.25, keys, progress=False
    )
    assert wrong.verdict["outcome"] != "consistent" and wrong.metrics["jacobian_error"] > 0.01


@each_way
@pytest.mark.parametrize("name", ["input.txt", "command.txt", "stdout.txt", "data/output.txt"])
def test_a_named_file_is_read_as_it_is_and_never_changed(name, files):
    Path("data").mkdir(), Path(name).write_text("5"), Path("data/beside").write_text("6")
    answer = 'gain=$(cat "$1"); echo 0 > "$1"; [ $x = 7 ] && exit 1; echo $gain $x $(cat "$2"*)'
    redirect = ' < "$3" > "$4"' if files else ""
    solver = script(f"{{ read x y z; {answer}; }}{redirect}")
    beside = "data/bes" if "/" in name else str(Path("data/bes").absolute())
    box = program(solver, name, beside, *files).simulator
    assert np.isnan(box.at(np.array([7.0, 0, 0]))).all() and box.at(U).tolist() == [5, 1, 6]
    assert Path(name).read_text() == "5"


def test_a_script_finds_its_modules_and_a_file_that_cannot_be_copied_is_watched():
    Path("helper").write_text("read x y z; echo $y $z $x"), Path("log").touch()
    Path("main.sh").write_text('. "$(dirname "$(realpath "$0")")/helper"; echo called >> "$1"')
    with pytest.warns(dynlearn.Notice, match="log, which system.command names, has changed"):
        assert program("sh", "main.sh", Path("log").absolute()).step(U).tolist() == [0.3, -2, 1]


@pytest.mark.parametrize("last_words", ["", "echo 4 5 6"])
def test_a_stop_with_status_0_is_told_from_a_fixed_point(last_words):
    stop = f"if [ $x = 7 ]; then echo STOP unstable >&2\n{last_words}\nexit 0; fi"
    solver = script(f'read x y z < "$1"; {stop}; echo $y $z $x > "$1"')
    box = program(solver, "{input}").simulator
    assert box.at(np.ones(3)).tolist() == [1, 1, 1]
    assert np.isnan(box.at(np.array([7.0, 0, 0]))).all()
    assert "STOP unstable" in box.call_count.last_error


@pytest.mark.parametrize("death", ["exit 0", "exit 1", "kill -KILL $$"])
@pytest.mark.parametrize("files", [FILES, ["{input}"], []], ids=["files", "printed", "pipe"])
def test_a_program_that_dies_inside_its_last_number_has_failed(files, death):
    cut = f"if [ $x = 7 ]; then printf '1 2 -4.38877823'; {death}; fi"
    redirect = "".join([' < "$1"', ' > "$2"'][: len(files)])
    solver = script(f"while read x y z; do {cut}; echo $y $z $x; done{redirect}")
    count, values = asked(solver, *files, states=np.array([[7.0, 0, 0], U]))
    np.testing.assert_equal(values, [[np.nan] * 3, [0.3, -2, 1]])
    assert count.failed == 1 and len(np.load(next(Path("samples").glob("*.npy")))) == 1


def test_a_program_that_never_ends_its_line_must_end_well():
    solver = script("read x y z; printf '%s %s %s' $y $z $x; [ $x != 7 ]")
    box = program(solver).simulator
    assert box.at(U).tolist() == [0.3, -2, 1] and np.isnan(box.at(np.array([7.0, 0, 0]))).all()
