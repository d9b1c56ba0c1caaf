"""The user's own folder of options: where its files stand, and what their mistakes give."""

from pathlib import Path

import pytest
import yaml

from dynlearn.config.compose import compose
from dynlearn.errors import Notice
from tests.helpers import command

GLOBAL = "# @package _global_\n"
SEARCHPATH = "hydra.searchpath=[conf]"


def write(**files):
    for name, text in files.items():
        file = Path("conf", name.replace("_", "/", 1) + ".yaml")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)


def shown(*arguments):
    return command("train", "--config-dir", "conf", *arguments, "--cfg", "job")


def test_an_option_gets_the_presets_of_what_it_extends_and_wins_over_them():
    write(
        method_mine="defaults: [mcjac, _self_]\nname: mine\nalpha_mc: 7",
        method_yours="defaults: [mine]\neta: 5",
        model_wide="defaults: [mlp]\nwidth: 99",
        system_hot="defaults: [lorenz63]\nrho: 35",
        trainer_long="defaults: [default]\nmax_steps: 12345",
    )
    found = compose([SEARCHPATH, "method=yours", "model=wide", "system=hot", "trainer=long"])
    typed = ["method.name=mine", "method.alpha_mc=7", "method.eta=5", "model.width=99"]
    assert found == compose([*typed, "system.rho=35", "trainer.max_steps=12345"])
    assert (found["method"]["alpha_mcjac"], found["model"]["input_scale"]) == (50, 4)


@pytest.mark.slow
def test_an_experiment_wins_over_presets_and_the_command_line_over_it():
    write(
        experiment_study=GLOBAL
        + "defaults:\n- override /system: lorenz96\n- override /method: mc\n"
        "method: {eta: 9, alpha_mc: 3}\ndata: {seed: '${seed}'}"
    )
    found = yaml.safe_load(
        shown("+experiment=study", "method.eta=4", "method=mcjac").succeeds().out
    )
    assert found == compose(
        ["system=lorenz96", "method.eta=4", "method.alpha_mc=3", "data.seed=32"]
    )


@pytest.mark.slow
def test_an_experiment_implies_groups_and_gets_notices_as_typed_keys_do():
    write(
        system_box="defaults: [scipy]\ndt: 0.1",
        experiment_box=GLOBAL + "defaults:\n- override /system: box\n- override /method: jac\n"
        "trainer: {max_steps: 9}\nmethod: {eta: 3}",
    )
    assert compose([SEARCHPATH, "system=box"]) == compose(["system=scipy", "system.dt=0.1"])
    outcome = shown("experiment=box").succeeds()
    assert "trainer.max_steps is set" in outcome.err and "method.eta has no effect" in outcome.err
    assert yaml.safe_load(outcome.out)["recipe"]["name"] == "fast"


def test_a_folder_may_be_a_package_and_its_options_are_in_the_help(monkeypatch):
    write(method_mine="defaults: [jac]\nalpha_jac: 8")
    Path("conf").rename("own_options")
    monkeypatch.syspath_prepend(Path.cwd())
    searchpath = "hydra.searchpath=[pkg://own_options]"
    assert compose([searchpath, "method=mine"])["method"]["alpha_jac"] == 8
    assert "mine" in command("train", searchpath, "--help").out


def test_a_file_with_a_built_in_name_is_not_passed_over_in_silence():
    write(method_jac="alpha_jac: 8")
    with pytest.warns(Notice, match="conf/method/jac.yaml is not read"):
        compose([SEARCHPATH, "method=jac"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "word"),
    [
        (GLOBAL + "method: {eta: [1", "line 2"),
        ("- seed", "key: value"),
        ("seed: 1", "@package _global_"),
        (GLOBAL + "method: {etta: 1}", "method.etta"),
        (GLOBAL + "optimiser: {lr: 1}", "optimiser"),
        (GLOBAL + "seed: -1", "seed=-1"),
        (GLOBAL + "seed: ${sed}", "sed"),
        (GLOBAL + "method: mcjac", "method"),
        (GLOBAL + "defaults: [bse]", "experiment/bse"),
        (GLOBAL + "defaults:\n- override /method: mcjax", "mcjax"),
        (GLOBAL + "defaults:\n- override /modle: mlp", "modle"),
        (GLOBAL + "plugins: [absent.py]", "absent.py"),
    ],
)
def test_a_mistake_in_a_file_names_that_file(text, word):
    write(experiment_bad=text)
    shown("experiment=bad").is_refused("conf/experiment/bad.yaml", word)


@pytest.mark.slow
def test_a_mistake_on_the_command_line_is_not_laid_to_a_file():
    write(experiment_good=GLOBAL + "seed: 1")
    for typed, word in (("seed=-1", "seed=-1"), ("sed=1", "Did you mean seed")):
        outcome = shown("experiment=good", typed)
        outcome.is_refused(word)
        assert "good.yaml" not in outcome.err
    shown("experiment=god").is_refused("Choose experiment from: good")
    command("train", "--config-dir", "cnof").is_refused("no folder cnof")
