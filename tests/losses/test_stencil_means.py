"""`recipe=paper` on two-scale Lorenz 96 is the objective that its published runs were given."""

import shlex
from dataclasses import replace

import pytest
import torch

from benchmarks.published import provenance, read
from benchmarks.studies import commands
from dynlearn import make_system
from dynlearn.config.checks import validate
from dynlearn.config.compose import compose
from dynlearn.config.stored import differences, overlay
from dynlearn.dynamics.integrator import Integrator
from dynlearn.errors import UserError
from dynlearn.losses import Method, Objective
from dynlearn.models.mlp import MLP
from dynlearn.models.stencil import StencilNetwork
from dynlearn.sampling.auto.budget import method_of

PAPER = ["recipe=paper", "system=lorenz96"]
ALPHAS = ("alpha_mc", "alpha_mcjac", "alpha_jac", "alpha_hes")


def evaluated(method, field=None):
    """The terms, and the total followed by its gradient."""
    generator, system = torch.Generator().manual_seed(0), make_system("lorenz96")
    field = field or StencilNetwork(36, 2, 8, 2)
    field.network.initialise("he", generator)
    model = system.surrogate(field.double())
    objective = Objective(system, model, Integrator("tsit5", 0.005), method, 2)
    batch = objective.targets(system.initial_states(3, generator), generator)
    terms = objective.terms(batch)
    total = objective.total(terms)
    rows = sum(x.square().sum() for x in objective.weighted_rows(batch))
    torch.testing.assert_close(rows, total)
    gradient = torch.autograd.grad(total, list(model.parameters()))
    numbers = torch.cat([x.flatten() for x in (total, *gradient)]).detach()
    return {name: x.item() for name, x in terms.items()}, numbers


def without_the_key(config):
    return config | {"method": {k: x for k, x in config["method"].items() if k != "mean_over"}}


@pytest.mark.parametrize(
    ("study", "name"),
    [("paper_stencil_means", name) for name in ("jac", "hes", "mcjac")]
    + [("paper_lorenz96", name) for name in ("naive", "mc")],
)
def test_the_recipe_is_the_objective_of_the_published_runs(study, name):
    settings = validate(compose([*PAPER, f"method={name}"]))
    run = read(study).query("method == @name and source.isna()").iloc[0]
    assert (run.m, run.seed) == (settings.m, settings.seed)
    assert "max_steps" not in provenance()[study]["command"]
    now = method_of(settings)
    then = replace(now, mean_over="state", **{key: run[f"method.{key}"] for key in ALPHAS})
    if "tables.published" not in provenance()[study]["command"] and study != "paper_lorenz96":
        then = replace(then, mean_over="stencil")  # the study has been run again, with the key
    torch.testing.assert_close(evaluated(now)[1], evaluated(then)[1], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("study", "mean_over"), [("paper_stencil_means", "stencil"), ("paper_lorenz96", "state")]
)
def test_each_study_asks_for_its_own_weighting(study, mean_over):
    (line,) = commands(study)
    weighting = [x for x in shlex.split(line) if x.startswith(("method.", "tables."))]
    method = validate(compose([*PAPER, *weighting])).method
    assert (method.mean_over, method.alpha_mcjac) == (mean_over, 1)


@pytest.mark.parametrize(
    "method",
    [Method(0.3, 1, 1, 1, 1, 1), Method(0.3, alpha_mcjac=1, alpha_jac=1, directions=2)],
    ids=["whole", "actions"],
)
def test_only_derivative_terms_are_heavier(method):
    before, after = (evaluated(replace(method, mean_over=x))[0] for x in (None, "stencil"))
    factors = {"data": 1, "mc": 1, "jac": 7.2, "mcjac": 7.2, "hes": 7.2**2, "mches": 7.2**2}
    assert after == pytest.approx({name: factors[name] * x for name, x in before.items()})


def test_a_dense_network_has_no_stencil_to_average_over():
    methods = (Method(alpha_jac=1, mean_over=x) for x in ("state", "stencil"))
    state, stencil = (evaluated(method, MLP(36, 8, 2))[0] for method in methods)
    assert state == stencil


def test_a_stored_run_without_the_key_keeps_its_weighting():
    stored = without_the_key(compose(PAPER))
    method = method_of(validate(overlay(stored, [])))
    assert evaluated(method)[0] == evaluated(replace(method, mean_over="state"))[0]


@pytest.mark.parametrize("overrides", [[], ["system=lorenz96"], ["recipe=paper"]])
def test_other_sweeps_take_up_folders_without_the_key(overrides):
    config = compose(overrides)
    assert not differences(without_the_key(config), config, ())


def test_an_unknown_mean_is_refused():
    with pytest.raises(UserError, match="'state' or 'stencil'"):
        validate(compose(["method.mean_over=band"]))
