"""A user's own term of the loss, on every route to the samples."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import dynlearn
from benchmarks.training import batches, build
from tests.helpers import TINY, command, config, interrupt_at, metrics, train, weights

pytestmark = [
    pytest.mark.filterwarnings("ignore::dynlearn.Notice"),
    pytest.mark.usefixtures("brief_pilot"),
]
ENERGY = "+method.terms.energy.weight=0.1"
MINE = "+method.terms.mine.weight=1"
FLOW = (*TINY, "precision=float64")
PRECISE = ("recipe=precise", "data.calls=60", "data.duration=2", "model.width=5", "logger=none")


@dataclass
class Energy(dynlearn.LossTerm):
    power: int = 2

    def loss(self, model, batch):
        start, end = batch["nominal"][:, 0], batch["nominal"][:, 1]
        return (
            (model.step(start).square().sum(1) - end.square().sum(1)).abs().pow(self.power).mean()
        )


@dataclass
class Shaken(dynlearn.LossTerm):
    """Noise on the inputs."""

    sizes: tuple[float, ...] = field(default_factory=lambda: (0.1,))

    def residual(self, model, batch):
        start, end = batch["nominal"][:, 0], batch["nominal"][:, 1]
        noise = torch.randn(start.shape, generator=batch.generator).to(start)
        return model.step(start + self.sizes[0] * noise) - end


@pytest.fixture(autouse=True)
def register(monkeypatch):
    """Enters `energy` and `shaken`, and gives a function that enters `mine`."""
    monkeypatch.setitem(dynlearn.LOSSES, "energy", Energy)
    monkeypatch.setitem(dynlearn.LOSSES, "shaken", Shaken)

    def as_mine(**members):
        monkeypatch.setitem(dynlearn.LOSSES, "mine", type("Mine", (dynlearn.LossTerm,), members))

    return as_mine


@pytest.fixture
def seen(register):
    """The segments that a term was last given, and the model's step from their starts."""
    found = {}

    def loss(self, model, batch):
        segments = batch["nominal"]
        step = model.step(segments[:, 0])
        found.update(segments=segments, step=step.detach())
        return (step - segments[:, 1]).square().mean()

    register(loss=loss, full_states=True)
    return found


def lorenz(t, u):
    return [10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


def henon(u):
    return np.array([1 - 1.4 * u[0] ** 2 + u[1], 0.3 * u[0]])


def fit(*arguments, name="mine", **keys):
    keys = {key.replace("__", "."): x for key, x in keys.items()}
    keys |= {f"method.terms.{name}.weight": 0.1, "trainer.max_steps": 2, "trainer.keep": "last"}
    return dynlearn.fit(*arguments, overrides=keys, progress=False)


def test_a_term_is_weighted_logged_and_recorded_and_is_not_needed_afterwards(monkeypatch):
    folder = train(ENERGY, "logger=csv")
    assert config(folder)["method"]["terms"] == {"energy": {"weight": 0.1, "power": 2}}
    assert metrics(folder)["training/terms"] == ["data", "mc", "mcjac", "energy"]
    header = next(folder.rglob("metrics.csv")).read_text().splitlines()[0].split(",")
    assert {"train/energy", "validation/energy"} <= set(header)
    assert "energy (weight 0.1)" in (folder / "report.html").read_text()
    monkeypatch.delitem(dynlearn.LOSSES, "energy")
    assert dynlearn.load(folder).step(np.ones(3)).shape == (3,)
    heldout = ("evaluation.diagnostics=[heldout]", "evaluation.heldout=16", "logger=none")
    command("evaluate", "run=run", *heldout, "hydra.run.dir=again").succeeds()
    assert metrics("again")["heldout/data"] > 0


def test_the_total_and_its_gradient_gain_the_weighted_term_alone():
    plain, added = build(*FLOW), build(*FLOW, ENERGY, "+method.terms.energy.power=1")
    batch = next(batches(plain))
    start, end = batch["nominal"].unbind(1)
    energy = (plain.model.step(start).square().sum(1) - end.square().sum(1)).abs().mean()
    expected, found = plain.training_loss(batch) + 0.1 * energy, added.training_loss(batch)
    torch.testing.assert_close(found, expected)
    gradients = torch.autograd.grad(found, added.trained)
    torch.testing.assert_close(gradients, torch.autograd.grad(expected, plain.trained))


@pytest.mark.parametrize(
    ("name", "branch", "order"), [("mc", "perturbed", 0), ("hes", "nominal", 2)]
)
def test_a_term_gets_what_its_traits_ask_for(register, name, branch, order):
    register(residual=lambda _, m, batch: batch.mismatch(branch, order), branch=branch, order=order)
    paper = build(*FLOW, "method=naive", f"method.alpha_{name}=1")
    mine = build(*FLOW, "method=naive", MINE)
    expected, found = (x.losses(next(batches(x))) for x in (paper, mine))
    assert found["mine"] == expected[name] > 0


def test_a_random_term_resumes_exactly_and_is_asked_for_again(monkeypatch):
    keys = (*TINY, "+method.terms.shaken.weight=5", "trainer.checkpoint_seconds=0")
    whole = train(*keys[len(TINY) :], folder="whole")
    with interrupt_at(2):
        assert command("train", *keys, "hydra.run.dir=cut").status
    with monkeypatch.context() as patched:
        patched.delitem(dynlearn.LOSSES, "shaken")
        command("train", "resume=cut").is_refused("method.terms.shaken", "plugins=")
    command("train", "resume=cut").succeeds()
    assert weights("cut") == weights(whole)


def test_random_numbers_follow_the_seed_the_step_and_the_rank():
    module = build(*FLOW, "+method.terms.shaken.weight=1")
    batch, draws = next(batches(module)), [(1, 0, 0), (2, 0, 0), (1, 1, 0), (1, 0, 1), ()]
    assert len({module.losses(batch, x)["shaken"].item() for x in 2 * draws}) == len(draws)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("enrgy.weight=1", ("method.terms.enrgy", "energy, shaken", "plugins=")),
        ("energy.weight=1 energy.powr=1", ("powr", "weight, power", "test_terms.py")),
        ("energy.weight=1 energy.power=1.5", ("method.terms.energy.power=1.5", "integer")),
        ("energy.power=1", ("+method.terms.energy.weight=",)),
        ("energy.weight=-1", ("method.terms.energy.weight=-1",)),
        ("jac.weight=1", ("method.alpha_jac",)),
    ],
)
def test_bad_keys_are_refused(keys, words):
    overrides = [f"+method.terms.{x}" for x in keys.split()]
    command("train", *TINY, *overrides, "hydra.run.dir=run").is_refused(*words)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda step, batch: batch["nomnal"], "KeyError: 'nomnal'"),
        (lambda step, batch: step, "Return a scalar"),
        (lambda step, batch: step.sum().item(), "Return a real tensor"),
        (lambda step, batch: step.sum().detach(), "no gradient"),
        (lambda step, batch: step.sum() * torch.nan, "is nan at step 1"),
        (lambda step, batch: (0 * step).square().sum().sqrt(), "Or the gradient of"),
        (lambda step, batch: batch.mismatch("nominal", 2), "order = 2"),
    ],
)
def test_a_faulty_term_is_named_with_its_file(register, loss, words):
    register(loss=lambda _, model, batch: loss(model.step(batch["nominal"][:, 0]), batch))
    module = build(*TINY, MINE)
    with pytest.raises((dynlearn.UserError, dynlearn.RunFailed)) as refusal:
        module.take_step(next(batches(module)))
    assert all(x in str(refusal.value) for x in ("method.terms.mine", "test_terms.py", words))


def test_gauss_newton_takes_a_residual_and_lowers_it():
    module = build(*PRECISE, "trainer.max_steps=4", "+method.terms.shaken.weight=1")
    assert module.settings.optimizer.name == "gauss_newton"
    batch = next(batches(module))
    before = module.losses(batch, module.task.draw)
    rows = module.objective.weighted_rows(batch, module.task.draw)
    torch.testing.assert_close(sum(x.square().sum() for x in rows), before["total"])
    module.take_step(batch)
    assert module.last_terms["shaken"] < before["shaken"]


@pytest.mark.parametrize(
    "members",
    [
        {"loss": lambda _, model, batch: model.step(batch["nominal"][:, 0]).square().mean()},
        {"residual": lambda _, model, batch: model.step(batch["nominal"][:, 0]).flip(0)},
        {"residual": lambda _, model, batch: model.step(batch["nominal"][:, 0]).diff(dim=0)},
    ],
)
def test_what_gauss_newton_cannot_take_goes_to_soap_unless_it_was_named(register, members):
    register(**members)
    with pytest.warns(dynlearn.Notice, match="optimizer.name=soap.*method.terms.mine"):
        assert build(*PRECISE, MINE).settings.optimizer.name == "soap"
    with pytest.raises(ValueError, match="Use soap"):
        build(*PRECISE, MINE, "optimizer.name=gauss_newton")


def test_an_exact_fit_does_not_ignore_a_term():
    with pytest.raises(ValueError, match="least squares fits model=quadratic exactly"):
        build(*FLOW, "model=quadratic", ENERGY)


@pytest.mark.slow
def test_a_black_box_gives_true_segments_within_its_cap(seen):
    model = fit(lorenz, [1.0, 1.0, 20.0], 0.02, recipe="precise", system__max_calls=600)
    assert model.record.config["model"]["name"] == "mlp"
    assert model.record.metrics["simulator/training_calls"] <= 0.75 * 600
    for start, end in seen["segments"].numpy():
        true = solve_ivp(lorenz, (0, 0.02), start, rtol=1e-10, atol=1e-10).y[:, -1]
        assert end == pytest.approx(true, abs=2e-3)
    torch.testing.assert_close(seen["step"], model.step(seen["segments"][:, 0]))


@pytest.mark.slow
def test_a_map_gives_its_samples_as_they_are(seen):
    model = fit(henon, [0.1, 0.1], system="map", recipe="precise", data__calls=200)
    start, end = seen["segments"].unbind(1)
    np.testing.assert_allclose(end, henon(start.numpy().T).T, atol=1e-12)
    torch.testing.assert_close(seen["step"], model.step(start))


@pytest.mark.slow
def test_a_model_with_memory_takes_the_observed_states(seen):
    keys = {"system__observe": [0], "system__delays": 2, "data__calls": 600, "m": 2}
    model = fit(henon, [0.1, 0.1], system="map", **keys)
    first, second, third = seen["segments"].unbind(1)
    torch.testing.assert_close(third, 1 - 1.4 * second**2 + 0.3 * first)
    assert seen["step"].shape == model.step(first).shape == first.shape


@pytest.mark.slow
def test_a_forced_system_needs_a_term_that_takes_the_time(seen):
    def forced(t, u):
        return [u[1], -0.3 * u[1] - u[0] ** 3 + np.cos(2 * np.pi * t)]

    keys = {"system__period": 1.0, "recipe": "precise", "data__calls": 300}
    with pytest.raises(ValueError, match="full_states = True"):
        fit(forced, [1.0, 0.0], 0.05, name="energy", **keys)
    model = fit(forced, [1.0, 0.0], 0.05, **keys)
    start = seen["segments"][0, 0]
    torch.testing.assert_close(seen["step"][0, :2], model.step(start[:2], float(start[2])))


def test_data_take_a_term_without_shooting_and_have_no_perturbed_states(register, seen):
    rows = [np.array([0.1, 0.1])]
    for _ in range(200):
        rows.append(henon(rows[-1]))
    np.save("rows.npy", rows)
    data = ("system=data", "system.path=rows.npy", "system.dt=1", "trainer.max_steps=1", MINE)
    with pytest.raises(ValueError, match="Add method=naive"):
        build(*data)
    module = build(*data, "method=naive")
    module.take_step(next(batches(module)))
    start, end = seen["segments"][:, :2].unbind(1)
    np.testing.assert_allclose(end, henon(start.numpy().T).T, atol=1e-6)
    register(loss=Energy.loss, branch="perturbed")
    with pytest.raises(ValueError, match="trajectories alone"):
        build(*data, "method=naive")


def test_a_baseline_is_refused():
    with pytest.raises(ValueError, match="no gradient passes through system.baseline"):
        fit(henon, [0.1, 0.1], name="energy", system="map", system__baseline=lambda u: 0.5 * u)


@pytest.mark.slow
def test_a_grid_gives_flat_steps_of_its_path(seen):
    def step(u):
        mixed = 0.6 * u + 0.1 * sum(np.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))
        return 3.9 * mixed * (1 - mixed)

    u0 = np.random.default_rng(0).uniform(0.1, 0.9, (8, 8))
    model = fit(step, u0, system="map", system__grid=["periodic"] * 2, data__calls=400, m=1)
    assert model.record.metrics["training/terms"][-1] == "mine"
    for start, end in seen["segments"].numpy():
        assert end == pytest.approx(step(start.reshape(8, 8)).ravel(), abs=1e-4)
    torch.testing.assert_close(seen["step"], model.step(seen["segments"][:, 0]), atol=0.05, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gauss_newton", "soap"])
def test_a_term_on_perturbed_jacobians_has_segments_of_its_own_and_resumes(register, name):
    def residual(self, model, batch):
        return batch.mismatch("perturbed", 1)

    register(residual=residual, branch="perturbed", order=1)
    keys = (*TINY, *PRECISE, MINE, "method=naive", f"optimizer.name={name}")
    keys += ("trainer.checkpoint_seconds=0",)
    whole = train(*keys, folder="whole")
    assert metrics(whole)["training/terms"] == ["data", "mine"]
    with interrupt_at(2):
        assert command("train", *keys, "hydra.run.dir=cut").status
    command("train", "resume=cut").succeeds()
    assert weights("cut") == weights(whole)
