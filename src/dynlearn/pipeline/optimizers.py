"""Which optimiser fits a fixed set of answers."""

from typing import NamedTuple

from dynlearn.config.implied import BLACK_BOXES
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError
from dynlearn.models.base import Model
from dynlearn.progress import Progress, tell

MOST_WEIGHTS = 2500
MOST_OPERATIONS = 1.2e11  # of one JᵀJ: a few seconds
SOAP_STEPS = {"stencil": 4000, "spectral": 3000, "mlp": 10_000}


class Effort(NamedTuple):
    """How long Gauss–Newton goes on."""

    steps: int
    patience: int  # steps without progress
    ample: float  # a held-out loss that needs no improving


def effort_for(settings: Settings) -> Effort:
    """A user gains nothing from errors below three in a million. A built-in system is a
    benchmark, on which the last digits count."""
    brought = settings.system.kind in (*BLACK_BOXES, "custom")
    return Effort(200, 25, 1e-11) if brought else Effort(350, 50, 0)


def obstacle(learned: Model, settings: Settings, residuals: int) -> str | None:
    """Why Gauss–Newton cannot fit this model, if it cannot."""
    weights = sum(x.numel() for x in learned.parameters())
    if settings.recipe.name != "precise" and settings.system.kind != "data":
        return "it needs recipe=precise"
    if settings.model.name not in ("mlp", "quadratic"):
        return f"it suits small dense networks, and model={settings.model.name} is none"
    if settings.precision != "float64":
        return "it needs precision=float64"
    if weights > MOST_WEIGHTS or residuals * weights**2 > MOST_OPERATIONS:
        return f"{weights:,} weights and {residuals:,} residuals are too many for it"
    return None


def optimizer_for(learned: Model, settings: Settings, residuals: int, progress: Progress) -> Config:
    """Values for the optimiser's automatic keys."""
    why_not, name = obstacle(learned, settings, residuals), settings.optimizer.name
    if "optimizer.name" in settings.automatic:
        name = "soap" if why_not else "gauss_newton"
        if why_not and settings.model.name != "quadratic":
            tell(progress, f"SOAP fits the answers in place of Gauss–Newton: {why_not}.")
    elif name == "gauss_newton" and why_not:
        raise UserError(f"optimizer.name=gauss_newton cannot be used: {why_not}. Use soap.")
    solves, soap_steps = name == "gauss_newton", SOAP_STEPS.get(settings.model.name, 5000)
    return {
        "optimizer.name": name,
        "trainer.max_steps": effort_for(settings).steps if solves else soap_steps,
        "trainer.validate_every": 5 if solves else 100,
    }
