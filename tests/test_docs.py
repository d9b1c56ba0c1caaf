"""The docs' and examples' commands and snippets run, at a small size."""

import re
import shlex
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray

import dynlearn
from benchmarks.docs import PAGES, QUOTED, regenerated
from benchmarks.published import provenance
from dynlearn.config.implied import BLACK_BOXES
from tests.helpers import ROOT, TINY, command, config, record

# assimilate.py is a whole script, which needs DAPPER.
EXAMPLES = [x for x in sorted(ROOT.glob("examples/*.py")) if x.stem != "assimilate"]
COMMAND = re.compile(
    r"^ *(?:python -m dynlearn[. ]|(?:\.venv/bin/)?dynlearn )(train|evaluate|compare|export) (.*)",
    re.MULTILINE,
)
BUILD = re.compile(r"^(?:cc|gfortran) -O2 -o \w+ examples/\S+(?: -lm)?$", re.MULTILINE)
# A study's own evaluations stay, with little in them.
BRIEF = ("evaluation.diagnostics=[heldout]", "evaluation.heldout=16")
# Other tests start these processes, each of which imports PyTorch again.
ELSEWHERE = ("hydra/launcher", "hydra.launcher", "trainer=ddp", "trainer.devices")
LONG_PAGES = ("README.md", "programs.md", "own-system.md", "sweeps.md", "grids.md")
FEW_SAMPLES = ("data.calls=200", "evaluation=none", "logger=none")


def own_text(path):
    """A page without its copies of scripts, which are tested where they stand."""
    return QUOTED.sub("", path.read_text("utf-8"))


def commands(path):
    text = own_text(path).replace("\\\n", " ")
    return [(application, shlex.split(rest)) for application, rest in COMMAND.findall(text)]


def is_black_box(arguments):
    return any(f"system={name}" in arguments for name in BLACK_BOXES)


def is_closure(arguments):
    return any(
        x.startswith(("system.observe", "system.stochastic", "system.coarsen")) for x in arguments
    )


def shrunk(application, arguments):
    arguments = [x for x in arguments if not x.startswith(ELSEWHERE)]
    if application == "evaluate":
        return [*arguments, *BRIEF]
    if application != "train":
        return arguments
    if resumed := [x.removeprefix("resume=") for x in arguments if x.startswith("resume=")]:
        # A job's folder is named by all its overrides, which here are more than on the page.
        folder = Path(resumed[0])
        named = set(folder.name.split(","))
        return [f"resume={x}" for x in folder.parent.iterdir() if named <= set(x.name.split(","))]
    if is_closure(arguments):
        return [*arguments, *FEW_SAMPLES[1:], "data.calls=400", "trainer.max_steps=4"]
    if is_black_box(arguments):
        # Most keys of TINY would switch it to recipe=fast, and the page shows the default.
        return [*arguments, *FEW_SAMPLES]
    if any(x.startswith("system.field=") for x in arguments):
        arguments = [*arguments, "system.max_calls=40000"]
    own_network = "model=custom" in arguments
    tiny = [x for x in TINY if not (own_network and x.startswith("model."))]
    return [*tiny, *arguments, *BRIEF * any(x.startswith("sweep=") for x in arguments)]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", own_text(page), re.DOTALL)


def test_both_forms_of_a_command_are_found():
    Path("page.md").write_text("dynlearn train \\\n  m=2\n  python -m dynlearn.export run=a\n")
    assert commands(Path("page.md")) == [("train", ["m=2"]), ("export", ["run=a"])]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_no_command_of_a_page_is_overlooked(page):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", own_text(page), re.DOTALL))
    shown = re.findall(r"^[^#\n]*\bdynlearn[. ](?!--)", blocks, re.MULTILINE)
    assert len(shown) <= len(commands(page))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dynlearn.Notice")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x.name in LONG_PAGES))
        for x in PAGES
        if (commands(x) or snippets(x)) and x.name != "follow-up.md"  # see test_follow_up.py
    ],
)
def test_commands_and_snippets_run(page, monkeypatch, brief_pilot, own_registries):
    shutil.copytree(ROOT / "examples", "examples")
    times = 0.1 * np.arange(200)
    np.savetxt("run.csv", np.c_[times, np.sin(times), np.cos(times)], delimiter=",", header="t,x,y")
    driven = np.c_[times, np.sin(times), np.cos(times), np.sin(times**2)]
    np.savetxt("spring.csv", driven, delimiter=",", header="t,x,v,drive")
    wave = np.sin(np.arange(16) * np.pi / 8 - times[:, None]) * (2 + np.sin(times**2))[:, None]
    xarray.Dataset({"u": (("time", "x"), wave)}, {"time": times}).to_netcdf("run.nc")
    for line in BUILD.findall(page.read_text("utf-8")):
        subprocess.run(shlex.split(line), check=True)
    for application, arguments in commands(page):
        out = command(application, *shrunk(application, arguments)).succeeds().out
        if application == "train" and not {"-m", "--help", "--cfg"} & set(arguments):
            (folder,) = re.findall(r"^Results: (.*)", out, re.MULTILINE)
            assert record(folder)["status"] == "finished"
            if is_black_box(arguments) and "recipe=fast" not in arguments:
                assert config(folder)["recipe"]["name"] == (
                    "closure" if is_closure(arguments) else "precise"
                )
    small = {"data.duration": 2, "trainer.max_steps": 4, "evaluation": "none"}
    monkeypatch.setattr(dynlearn, "fit", partial(dynlearn.fit, overrides=small))
    exec("\n".join(snippets(page)), {})


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_each_example_is_run_by_a_page(example):
    shown = [arguments for page in PAGES for _, arguments in commands(page)]
    ((_, own),) = commands(example)
    assert any(arguments[: len(own)] == own for arguments in shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_tables_agree_with_the_published_files(page):
    assert regenerated(page) == page.read_text("utf-8"), "run make docs"


def test_a_table_names_the_commit_of_each_file_that_it_is_made_from():
    Path("page.md").write_text("<!-- table: at_a_glance -->\n<!-- end -->")
    text = regenerated(Path("page.md"))
    named = dict(re.findall(r"(?:commit|;) ([0-9a-f, ]+) \(\[(\w+).csv", text))
    assert {"calls", "catalogue", "rollouts"} <= set(re.findall(r"\[(\w+).csv", text))
    assert named and all(provenance()[name]["commit"] == x for x, name in named.items())


def test_the_reference_has_every_public_function_and_class():
    shown = re.findall(
        r"^::: dynlearn\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    assert set(shown) == {name for name in dynlearn.__all__ if not name.isupper()}
