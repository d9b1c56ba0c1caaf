from pathlib import Path

import pytest

from benchmarks.training import batches, build
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.registered import options
from dynlearn.experiments.sweep import expand, study_overrides
from tests.helpers import TINY, command, config, mostly_slow, record, train

METHODS = ("naive", "mc", "jac", "hes", "mcjac")
SMALL_96 = ("system=lorenz96", "system.K=6", "system.J=4")
# The other systems, the loggers and trainer=ddp have tests of their own.
STEPS = [
    *(
        (f"method={x}", f"recipe={recipe}", "m=2", *system)
        for x in METHODS
        for recipe in options("recipe")
        if recipe != "closure"  # on a whole state it is `precise`
        for system in ((), SMALL_96)
    ),
    *((f"solver={x}",) for x in options("solver")),
    *((f"model={x}", "system=lorenz96_single", "system.N=8") for x in ("mlp", "stencil")),
    ("model=spectral", "system=lorenz96_single", "system.N=12"),
    *((f"method.noise={x}", "data.batch_size=7") for x in ("gaussian", "antithetic", "sobol")),
    *(
        (f"method={x}", "system=ks", "system.points=24", "system.transient=5")
        for x in ("hes", "mcjac")
    ),
    ("system=ks", "system.learn=all", "system.transient=5"),
    ("system=rossler",),
    ("recipe=closure",),
    ("method=jac", "method.directions=1"),
    ("method=hes", "method.alpha_mches=1"),
    (*SMALL_96, "model=mlp", "precision=float32"),
]


@pytest.mark.parametrize("overrides", mostly_slow(STEPS, every=7), ids=" ".join)
def test_every_option_takes_a_step(overrides):
    module = build(*TINY, *overrides)
    batch = next(batches(module))
    before = [weight.clone() for weight in module.parameters()]
    for _ in range(2):  # SOAP's first step only gathers statistics
        module.take_step(batch)
    for old, new in zip(before[:-1], module.parameters(), strict=False):
        assert new.isfinite().all() and not old.equal(new)


@pytest.mark.slow
@pytest.mark.parametrize("name", options("sweep"))
def test_every_study_composes(name):
    jobs = expand(study_overrides([f"sweep={name}"])[0])
    assert len(jobs) >= 5 and validate(compose(jobs[-1]))


def test_the_paper_recipe_is_the_published_one():
    found = validate(compose(["recipe=paper"]))
    assert (found.model.width, found.model.depth, found.model.init) == (512, 3, "he")
    assert (found.method.eta, found.method.alpha_mc, found.method.alpha_mcjac) == (0.5, 100, 50)
    assert (found.solver.name, found.trainer.max_steps, found.data.batch_size) == (
        "tsit5",
        10_000,
        512,
    )
    assert (found.optimizer.lr, found.optimizer.weight_penalty) == (1e-3, 1e-5)
    assert validate(compose(["recipe=paper", "method=hes"])).method.alpha_hes == 0.5


def test_the_command_line_wins_over_recipe_system_and_study():
    chosen = ["solver=rk4", "model=mlp", "m=5", "optimizer.lr=0.5", "method.eta=0.1"]
    found = validate(compose([*chosen, "recipe=paper", "system=lorenz96"]))
    assert (found.solver.name, found.model.name, found.m) == ("rk4", "mlp", 5)
    assert (found.optimizer.lr, found.method.eta) == (0.5, 0.1)
    jobs = expand(study_overrides(["seed=1", "sweep=methods"])[0])
    assert len(jobs) == 5 and all("seed=1" in job for job in jobs)


@pytest.mark.parametrize(
    "override",
    [
        *("method=mcjax", "system=lorenz", "methd.eta=1", "system.F=20", "+extra=1", "seed=1,2"),
        *("m=0", "m=1.5", "seed=-1", "method.eta=-1", "method.eta=nan", "method.alpha_mc=inf"),
        *("method.alpha_jac=-2", "system.dt=0", "system.dt=abc", "system.rho=nan", "model.width=0"),
        *("method.noise=pink", "method.directions=0", "trainer.max_steps=0", "sweep=methods"),
    ],
)
def test_bad_values_are_refused_by_key_and_leave_nothing(override):
    command("train", override).is_refused(override.partition("=")[0].lstrip("+"))
    assert not list(Path().iterdir())


def test_dense_derivatives_that_cannot_fit_name_directions():
    command(
        "train", "system=lorenz96_single", "system.N=4000", "model=mlp", "method.directions=null"
    ).is_refused("method.directions")


def test_a_key_without_effect_gets_a_notice():
    assert (
        "method.eta has no effect"
        in command("train", "method=jac", "method.eta=3", "--cfg", "job").err
    )


def test_output_folders():
    Path("file").touch()
    command("train", "hydra.run.dir=file/run").is_refused("hydra.run.dir", "cannot be written")
    folder = train("seed=0")
    command("train", f"hydra.run.dir={folder}").is_refused("already holds a run", "resume=")
    assert config(folder)["seed"] == 0 and record(folder)["status"] == "finished"
