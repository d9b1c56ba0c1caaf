"""How a run on data files is set up: its state, its model and its fit by multiple shooting."""

import numpy as np

from dynlearn.calibration.advance import integrator_of
from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import notice
from dynlearn.measurements.choice import plan_fit
from dynlearn.measurements.noise import NOISY, noise_share
from dynlearn.measurements.shooting import MultipleShooting
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.trajectories import StateSet, hold_out
from dynlearn.progress import Progress, tell
from dynlearn.systems.data import Recorded

DELAY_EXPONENTS = 4  # later ones are an embedding's own
# With no simulator to examine, `model=auto` is a dense network.
UNCHOSEN = {"model.name": "mlp", "model.reason": None, "model.radius": 1, "model.input_scale": 2}


def planned(system: Recorded, settings: Settings, progress: Progress) -> Settings:
    """With the state settled, in the settings and in the system; for shooting, the model too."""
    system.require_varying()
    keys = settings.automatic
    delays = settings.tree["system"].get("delays")
    if settings.shoots and keys:
        values = _for_shooting(system, settings, delays, progress)
    else:
        delays = delays if isinstance(delays, int) else None
        values = {"system.delays": delays, "system.learn_as": "map" if delays else "field"}
        if keys and settings.judged is None and settings.source is None:
            _notice_what_shooting_does_better(system, delays)
    values = UNCHOSEN | values
    if delays := values["system.delays"]:
        values["evaluation.exponents"] = min(delays * system.columns, DELAY_EXPONENTS)
    settings = resolved(settings, {key: x for key, x in values.items() if key in keys})
    system.embed(settings.system.delays)
    return settings


def _for_shooting(
    system: Recorded, settings: Settings, delays: int | str | None, progress: Progress
) -> Config:
    training, _ = hold_out(system.pieces, settings.m)
    plan = plan_fit(rows_of(training, system.columns), system.interval, delays, progress)
    kind = "map" if plan.is_map else "field"
    reason = f"a map on the last {plan.delays} rows" if plan.delays else f"a {kind} of whole states"
    tell(progress, f"Fitting {reason}, and the states without their noise.")
    return {
        "system.delays": plan.delays,
        "system.learn_as": kind,
        "system.substeps": plan.substeps,
        "system.rollout_dt": None,
        "model.reason": reason,
        "model.width": plan.width,
        "model.depth": plan.depth,
        "model.input_scale": plan.input_scale,
        "optimizer.name": "gauss_newton",
        "trainer.max_steps": plan.max_steps,
        "trainer.validate_every": 5,
    }


def _notice_what_shooting_does_better(system: Recorded, delays: int | None) -> None:
    if system.columns == 1 and delays is None:
        notice("A flow in one dimension cannot oscillate. Leave method= out, to learn from delays.")
    elif (share := noise_share(system.pieces)) > NOISY:
        notice(
            f"The data seem to carry noise of {share:.1%} of their spread, which biases the "
            "exponents under method=naive. Leave method= out, to fit the true states as well."
        )


def rows_of(states: StateSet, columns: int) -> list[np.ndarray]:
    """The `[rows, columns]` pieces that these states were made of, whatever their delays."""
    pieces = [x.double().numpy() for x in states.states.split(states.lengths) if len(x)]
    return [np.concatenate([x[0].reshape(-1, columns), x[1:, -columns:]]) for x in pieces]


def shooting_for(
    model: Surrogate, system: Recorded, training: StateSet, settings: Settings
) -> MultipleShooting:
    """The optimiser of this model's weights, and of the true states behind the training data."""
    pieces = rows_of(training, system.columns)
    flow, spread = model.flow(integrator_of(settings)), np.concatenate(pieces).std(0)
    return MultipleShooting(flow, pieces, spread, system.delays, settings.trainer.max_steps)
