"""Neural ODE surrogates of chaotic systems that keep the attractor, with the evidence."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dynlearn._compat.importer import install
from dynlearn.errors import Notice, RunFailed, UserError

if TYPE_CHECKING:
    from dynlearn.diagnostics.climate_statistics import STATISTICS as STATISTICS
    from dynlearn.diagnostics.climate_statistics import Statistic as Statistic
    from dynlearn.diagnostics.lyapunov import lyapunov_spectrum as lyapunov_spectrum
    from dynlearn.diagnostics.wasserstein import wasserstein as wasserstein
    from dynlearn.losses import mcjac_loss as mcjac_loss
    from dynlearn.models import MODELS as MODELS
    from dynlearn.models.base import Model as Model
    from dynlearn.numerics.space import Space as Space
    from dynlearn.optimizers.base import Optimizer as Optimizer
    from dynlearn.pipeline.optimizers import OPTIMIZERS as OPTIMIZERS
    from dynlearn.questions.averages import average as average
    from dynlearn.questions.inversion import calibrate as calibrate
    from dynlearn.questions.orbits import periodic_orbits as periodic_orbits
    from dynlearn.questions.responses import response as response
    from dynlearn.readers import read_trajectories as read_trajectories
    from dynlearn.samplers import SAMPLERS as SAMPLERS
    from dynlearn.samplers.base import Sampler as Sampler
    from dynlearn.serving.load import load as load
    from dynlearn.serving.rollout import rollout as rollout
    from dynlearn.simulators.base import Simulator as Simulator
    from dynlearn.systems import SYSTEMS as SYSTEMS
    from dynlearn.systems import make_system as make_system
    from dynlearn.systems.base import System as System
    from dynlearn.systems.problem import Problem as Problem
    from dynlearn.training.fit import fit as fit
    from dynlearn.training.fit import judge as judge

# Imported on first use, so that the commands can answer without loading PyTorch.
_HOMES = {
    "average": "questions.averages",
    "calibrate": "questions.inversion",
    "fit": "training.fit",
    "judge": "training.fit",
    "load": "serving.load",
    "lyapunov_spectrum": "diagnostics.lyapunov",
    "make_system": "systems",
    "mcjac_loss": "losses",
    "periodic_orbits": "questions.orbits",
    "read_trajectories": "readers",
    "response": "questions.responses",
    "rollout": "serving.rollout",
    "wasserstein": "diagnostics.wasserstein",
    # What an extension subclasses or is handed, and the registries in which it is entered.
    "Model": "models.base",
    "Optimizer": "optimizers.base",
    "Problem": "systems.problem",
    "Sampler": "samplers.base",
    "Simulator": "simulators.base",
    "Space": "numerics.space",
    "Statistic": "diagnostics.climate_statistics",
    "System": "systems.base",
    "MODELS": "models",
    "OPTIMIZERS": "pipeline.optimizers",
    "SAMPLERS": "samplers",
    "STATISTICS": "diagnostics.climate_statistics",
    "SYSTEMS": "systems",
}
__all__ = ["Notice", "RunFailed", "UserError", *_HOMES]
__version__ = "0.4.0"

install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dynlearn' has no attribute {name!r}")
    return getattr(import_module(f"dynlearn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
