"""Neural ODE surrogates of chaotic systems that keep the attractor, with the evidence."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dynlearn._compat.importer import install
from dynlearn.errors import Notice, RunFailed, UserError

if TYPE_CHECKING:
    from dynlearn.analysis.load import load as load
    from dynlearn.analysis.questions.assimilation import assimilate as assimilate
    from dynlearn.analysis.questions.averages import average as average
    from dynlearn.analysis.questions.inversion import calibrate as calibrate
    from dynlearn.analysis.questions.orbits import periodic_orbits as periodic_orbits
    from dynlearn.analysis.questions.responses import response as response
    from dynlearn.analysis.rollout import rollout as rollout
    from dynlearn.dynamics.space import Space as Space
    from dynlearn.evaluation.statistics.climate_statistics import STATISTICS as STATISTICS
    from dynlearn.evaluation.statistics.climate_statistics import Statistic as Statistic
    from dynlearn.evaluation.statistics.lyapunov import lyapunov_spectrum as lyapunov_spectrum
    from dynlearn.evaluation.statistics.wasserstein import wasserstein as wasserstein
    from dynlearn.losses import LOSSES as LOSSES
    from dynlearn.losses import LossTerm as LossTerm
    from dynlearn.losses import mcjac_loss as mcjac_loss
    from dynlearn.models import MODELS as MODELS
    from dynlearn.models.base import Model as Model
    from dynlearn.optimizers.base import Optimizer as Optimizer
    from dynlearn.sampling.base import Sampler as Sampler
    from dynlearn.sampling.pipeline.optimizers import OPTIMIZERS as OPTIMIZERS
    from dynlearn.sampling.registry import SAMPLERS as SAMPLERS
    from dynlearn.systems.base import System as System
    from dynlearn.systems.problem import Problem as Problem
    from dynlearn.systems.records import read_trajectories as read_trajectories
    from dynlearn.systems.registry import SYSTEMS as SYSTEMS
    from dynlearn.systems.registry import make_system as make_system
    from dynlearn.systems.simulators.base import Simulator as Simulator
    from dynlearn.training.fit import fit as fit
    from dynlearn.training.fit import judge as judge

# Imported on first use, so that the commands can answer without loading PyTorch.
_HOMES = {
    "assimilate": "analysis.questions.assimilation",
    "average": "analysis.questions.averages",
    "calibrate": "analysis.questions.inversion",
    "fit": "training.fit",
    "judge": "training.fit",
    "load": "analysis.load",
    "lyapunov_spectrum": "evaluation.statistics.lyapunov",
    "make_system": "systems.registry",
    "mcjac_loss": "losses",
    "periodic_orbits": "analysis.questions.orbits",
    "read_trajectories": "systems.records",
    "response": "analysis.questions.responses",
    "rollout": "analysis.rollout",
    "wasserstein": "evaluation.statistics.wasserstein",
    # What an extension subclasses or is handed, and the registries in which it is entered.
    "LossTerm": "losses",
    "Model": "models.base",
    "Optimizer": "optimizers.base",
    "Problem": "systems.problem",
    "Sampler": "sampling.base",
    "Simulator": "systems.simulators.base",
    "Space": "dynamics.space",
    "Statistic": "evaluation.statistics.climate_statistics",
    "System": "systems.base",
    "LOSSES": "losses",
    "MODELS": "models",
    "OPTIMIZERS": "sampling.pipeline.optimizers",
    "SAMPLERS": "sampling.registry",
    "STATISTICS": "evaluation.statistics.climate_statistics",
    "SYSTEMS": "systems.registry",
}
__all__ = ["Notice", "RunFailed", "UserError", *_HOMES]
__version__ = "0.5.0"

install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dynlearn' has no attribute {name!r}")
    return getattr(import_module(f"dynlearn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
