"""The keys that a run does not read, because of the values of others."""

from collections.abc import Iterator

from dynlearn.config.schema import Settings

PERTURBED = ("alpha_mc", "alpha_mcjac", "alpha_mches")
WEIGHTS = (*PERTURBED, "alpha_jac", "alpha_hes")
# The keys that say how to generate trajectories.
GENERATION = ("data.trajectories", "data.duration", "data.stride", "data.pool", "system.transient")
# Models that are always stepped by one solver.
OWN_SOLVERS = {"spectral": "etdrk4"}


def unused_keys(settings: Settings) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield sets of keys that have no effect, each with the reason.

    An entry that ends in a dot stands for every key below it.
    """
    method, model = settings.method, settings.model.name
    if not (method.terms or any(getattr(method, key) for key in PERTURBED)):
        yield ("method.eta", "method.noise"), f"method={method.name} perturbs no state"
    at_states = method.alpha_jac and not method.alpha_hes
    at_perturbed_states = method.alpha_mcjac and not method.alpha_mches
    if not (at_states or at_perturbed_states or method.terms):
        yield ("method.directions",), f"method={method.name} matches no Jacobian by its actions"
    if settings.data.sampler == "recorded":
        yield GENERATION, "the trajectories come from the files"
    if settings.data.sampler == "active":
        yield ("data.pool", "m"), "recipe=precise fits single samples, not segments"
    if settings.system.partial:
        yield ("data.trajectories", "data.stride", "data.pool"), "the samples are one path's steps"
    elif settings.model.noise in ("white", "red") and not settings.shoots:
        yield ("model.noise",), "it is for system.observe, system.stochastic and method=shooting"
    if settings.shoots:
        steps = ("m", "data.batch_size", "optimizer.lr", "trainer.keep")
        yield steps, "method=shooting fits all the rows at once"
    else:
        yield ("optimizer.weight_decay",), "it is for method=shooting; see optimizer.weight_penalty"
    if (solver := OWN_SOLVERS.get(model, settings.solver.name)) != settings.solver.name:
        yield ("solver",), f"model={model} is stepped by {solver}, and only the reference by this"
    if not settings.evaluation.diagnostics:
        yield ("evaluation.",), "nothing is evaluated"
