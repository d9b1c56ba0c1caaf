"""Which groups a command implies, and options that come from outside the package."""

import copy

import pytest
from hydra.core.config_store import ConfigStore

from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.implied import implied_groups
from dynlearn.config.stored import overlay
from dynlearn.config.tree import CONF
from dynlearn.errors import Notice, UserError
from dynlearn.systems.registry import SYSTEMS
from dynlearn.systems.rossler import Rossler


@pytest.fixture
def store(monkeypatch):
    compose([])  # Hydra stores its own plugins once, on first use
    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", copy.deepcopy(store.repo))
    return store


@pytest.mark.filterwarnings("error::dynlearn.Notice")
@pytest.mark.parametrize(
    "override",
    [
        *("trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2", "threads=2"),
        *("trainer.checkpoint_seconds=1", "trainer.max_time=600", "trainer.validate_every=3"),
        *("logger=csv", "logger.project=mine"),
    ],
)
def test_logging_devices_and_checkpoints_leave_the_algorithm_alone(override):
    found = compose(["system=scipy", override])
    chosen = found["recipe"]["name"], found["data"]["sampler"], found["model"]["name"]
    assert chosen == ("precise", "active", "auto")


@pytest.mark.parametrize("override", ["trainer.max_steps=9", "optimizer.lr=1", "model.width=200"])
def test_a_key_of_gradient_training_switches_the_recipe_and_says_so(override):
    with pytest.warns(Notice, match="recipe=fast"):
        assert compose(["system=scipy", override])["data"]["sampler"] == "segments"
    assert compose(["system=scipy", "recipe=precise", override])["data"]["sampler"] == "active"


def test_only_a_key_of_the_network_ends_the_automatic_choice_of_model():
    assert implied_groups({"system": "scipy", "model.noise": "red"})["model"] == "auto"
    assert "model" not in implied_groups({"system": "scipy", "model.width": 8})


def test_max_time_may_be_added_to_a_stored_run():
    stored = compose([])
    del stored["trainer"]["max_time"]
    assert validate(overlay(stored, ["trainer.max_time=5"])).trainer.max_time == 5


@pytest.mark.parametrize("key", ["model.name", "optimizer.name", "data.sampler", "system.kind"])
def test_a_name_from_outside_is_left_to_its_registry(key):
    section, name = key.split(".")
    stored = compose([f"{key}=mine"])
    found = validate(overlay(stored, ["evaluation=paper"]))
    assert getattr(getattr(found, section), name) == "mine" and found.evaluation.name == "paper"


def test_options_in_hydras_config_store_compose_with_keys_of_their_own(store):
    store.store("fourier", {"name": "fourier", "modes": 4}, "model")
    store.store("duffing", {"kind": "duffing", "damping": 0.1}, "system")
    found = validate(compose(["model=fourier", "model.modes=6", "system=duffing"]))
    assert found.model.model_dump()["modes"] == 6 and found.system.parameters == {"damping": 0.1}
    with pytest.raises(UserError, match="model.modes is not a setting"):
        validate(compose(["+model.modes=6"]))


def test_a_registered_system_needs_no_file(store, monkeypatch):
    monkeypatch.setitem(SYSTEMS, "spiral", Rossler)
    found = validate(compose(["system=spiral", "system.c=9"]))
    assert (found.system.kind, found.recipe.name) == ("spiral", "fast")
    assert found.system.parameters == {"a": 0.2, "b": 0.2, "c": 9}


def test_a_registered_simulator_is_a_black_box(store, monkeypatch):
    monkeypatch.setitem(SYSTEMS, "own_step", SYSTEMS["stepper"].simulator_class)
    found = compose(["system=own_step", "system.workers=2"])
    expected = compose(["system=stepper", "system.workers=2"])
    expected["system"] |= {"kind": "own_step", "known": None}
    assert found == expected


def test_no_file_looks_its_numbers_up():
    for file in CONF.rglob("*.yaml"):
        assert not any(word in file.read_text() for word in ("dynlearn.preset", "tables:")), file
