"""The keys that a run does not read, because of the values of others."""

from dynlearn.config.implied import CLOSURE, path_key
from dynlearn.config.schema import Settings
from dynlearn.config.tree import flatten

PERTURBED = ("alpha_mc", "alpha_mcjac", "alpha_mches")
WEIGHTS = (*PERTURBED, "alpha_jac", "alpha_hes")
HESSIANS = ("alpha_hes", "alpha_mches")
# The keys that say how to generate trajectories.
GENERATION = ("data.trajectories", "data.duration", "data.stride", "data.pool", "system.transient")
# Models that are always stepped by one solver.
OWN_SOLVERS = {"spectral": "etdrk4"}


def derivative_key(settings: Settings, order: int = 1) -> str | None:
    """What in these `settings` insists on derivatives of this `order` or higher, if anything."""
    method, recipe = settings.method, settings.recipe.name
    matched = HESSIANS if order > 1 else WEIGHTS[1:]
    weights = [x for x in matched if f"method.{x}" not in settings.automatic]
    asked = [x for x in weights if getattr(method, x)]
    own = {f"alpha_{method.name}": f"method={method.name}"}
    # mcjac is the default method, and leaves its weight open except in the recipes of segments.
    if method.name == "mcjac":
        own = (
            {} if recipe in (CLOSURE["recipe"], "precise") else {"alpha_mcjac": f"recipe={recipe}"}
        )
    blamed = [own[x] for x in asked if x in own] + [f"method.{x}" for x in asked]
    return blamed[0] if blamed else None


def unused_keys(settings: Settings) -> list[tuple[tuple[str, ...], str]]:
    """Return sets of keys that have no effect, each with the reason.

    An entry that ends in a dot stands for every key below it.
    """
    method, model, sampler = settings.method, settings.model.name, settings.data.sampler
    perturbs = method.terms or any(getattr(method, key) for key in PERTURBED)
    at_states = method.alpha_jac and not method.alpha_hes
    at_perturbed_states = method.alpha_mcjac and not method.alpha_mches
    along_path = path_key(flatten(settings.tree))
    solver = OWN_SOLVERS.get(model, settings.solver.name)
    # When they are unused, the keys, and why.
    table: list[tuple[object, tuple[str, ...], str]] = [
        (not perturbs, ("method.eta", "method.noise"), f"method={method.name} perturbs no state"),
        (
            not (at_states or at_perturbed_states or method.terms),
            ("method.directions",),
            f"method={method.name} matches no Jacobian by its actions",
        ),
        (sampler == "recorded", GENERATION, "the trajectories come from the files"),
        (
            sampler == "active",
            ("data.pool", "m"),
            "recipe=precise fits single samples, not segments",
        ),
        (
            along_path,
            ("data.trajectories", "data.stride", "data.pool"),
            "the samples are one path's steps",
        ),
        (
            settings.model.noise in ("white", "red")
            and not (along_path or settings.noise_drives_data),
            ("model.noise",),
            "it is for system.observe, system.stochastic, model=lim and method=shooting",
        ),
        (
            settings.shoots,
            ("m", "data.batch_size", "optimizer.lr", "trainer.keep"),
            "method=shooting fits all the rows at once",
        ),
        (
            not settings.shoots,
            ("optimizer.weight_decay",),
            "it is for method=shooting; see optimizer.weight_penalty",
        ),
        (
            solver != settings.solver.name,
            ("solver",),
            f"model={model} is stepped by {solver}, and only the reference by this",
        ),
        (
            not (settings.evaluation.diagnostics or settings.callbacks.during_training),
            ("evaluation.",),
            "nothing is evaluated",
        ),
    ]
    return [(keys, reason) for unused, keys, reason in table if unused]
