"""What a few calls show of a simulator's form, and the model that suits it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import logm
from torch import Tensor

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.dynamics.sampling import generator_for, spread_evenly
from dynlearn.dynamics.space import Space
from dynlearn.models import model_class
from dynlearn.models.dependence import Dependence
from dynlearn.models.quadratic import term_count
from dynlearn.progress import Progress, tell
from dynlearn.sampling.auto.sizes import batch_size
from dynlearn.sampling.auto.state import Calibration
from dynlearn.systems.base import System, normal
from dynlearn.systems.observed import piece_values
from dynlearn.systems.problem import Problem
from dynlearn.systems.simulators.counted import generic_state

QUADRATIC_UP_TO = 64  # inputs; the terms grow with their square
SMALLEST_RING = 5  # sites; a stencil would read all of a smaller one
WIDEST_REACH = 6  # sites on each side, beyond which a stencil gains little on a dense network
SPECTRAL_REACH = 5  # enough for products of a PDE's resolved waves
STIFF_RING = 50  # the fastest decay, in the attractor's own time scales
LEAST_GAIN = 1e-7  # of a step, that finite differences can still measure
AT_REST = 1e-5  # of the state's size: a run that moves less shows only rounding
VARIED_EXPONENTS = 3  # of a PDE, at each value of its parameters
STALLED = 0.1  # of a run's mean motion; the rates at a slower state may be mostly rounding


@dataclass(frozen=True)
class Structure:
    """The form of a field, as far as a few calls show it."""

    quadratic: bool = False
    ring: bool = False  # it commutes with a shift of the coordinates
    reach: int = 0  # of a site, on each side
    damps_short_waves: bool = False  # far faster than it moves, as a PDE does
    keeps_mean: bool = False


def learned_rates(system: System, states: Tensor) -> Tensor:
    """The rates `[n, compared]` that a model of `system` must give at `[n, full]` states."""
    inputs = states[:, : system.space.read]
    values = system.stepping.function(system).forward(inputs)
    return system.stepping.rates(system, inputs, values)[:, : system.space.compared]


def growth_rates(problem: Problem, states: Tensor) -> Tensor:
    """Each wavenumber's complex growth rate, about the uniform state at the mean of `states`.

    With varied parameters it is `[terms, modes]`: a fit by their `Dependence`, across the ranges.
    """
    space = problem.space
    if space.read == space.compared:
        return _growth_rates(problem, states)
    values, dependence = torch.from_numpy(piece_values(space)), Dependence(space.parameters)
    own = states[:, : space.dim].double()
    rates = torch.stack([_growth_rates(problem, space.extend(own, 0, x)) for x in values])
    return torch.linalg.pinv(dependence(dependence.scaled(values))).to(rates) @ rates


def _growth_rates(problem: Problem, states: Tensor) -> Tensor:
    """At the parameters of the first of the `states`."""
    system, n = problem.reference, problem.space.compared
    uniform = states[:1, : system.space.read].double().clone()
    uniform[:, :n] = states[:, :n].mean()
    pulse = torch.eye(1, uniform.shape[1], dtype=torch.float64)[None]
    gains = torch.fft.rfft(system.stepping.function(system).actions(uniform, pulse)[0, 0, :n])
    if not problem.stepping.discrete:
        return gains.nan_to_num()
    assert system.dt is not None
    exact = problem.in_double_precision and not (system.integrator and system.integrator.implicit)
    seen = int((gains.abs() > (LEAST_GAIN if exact else 2e-2)).cumprod(0).sum())
    phases = torch.from_numpy(np.unwrap(gains.angle().numpy()))
    rates = torch.complex(gains.abs().log(), phases) / system.dt
    if 3 <= seen < len(rates):  # waves that vanish within a step follow the last power law
        before, last = rates[seen - 2 : seen].real.clamp(max=-1e-9)
        power = ((last / before).log() / np.log((seen - 1) / (seen - 2))).clamp(0, 4)
        rates[seen:] = last * (torch.arange(seen, len(rates)) / (seen - 1)) ** power
    return rates.nan_to_num()


def _is_quadratic(system: System, states: Tensor, scale: Tensor, tolerance: float) -> bool:
    """Third differences vanish along lines across the attractor and beyond."""
    generator = generator_for(0)
    even = min(len(states), 6) // 2 * 2
    pairs = spread_evenly(states, 6)[:even].view(2, -1, len(scale)).unbind(1)
    shares = torch.linspace(-0.7, 1.7, 4, dtype=torch.float64)[:, None]
    for a, b in pairs:
        across = b - a + 0.5 * scale * normal(generator, len(scale))
        values = learned_rates(system, a + shares * across)
        third = values.diff(n=3, dim=0).abs()
        if not (third <= tolerance * values.abs().amax(0)).all():
            return False
    return len(states) > 1


def _reach(problem: Problem, state: Tensor) -> int:
    """The field's reach. A step reaches farther, so its Jacobian's logarithm is looked at."""
    system, discrete = problem.reference, problem.stepping.discrete
    d, function = system.dim, system.stepping.function(system)
    if discrete and not (d > 64 or 8 * d > problem.calls_left):
        jacobian = function.derivatives(state, 1)[0][0, :d, :d].nan_to_num().numpy()
        near_identity = np.linalg.eigvals(jacobian).real.min() > 0
        field = abs(logm(jacobian) if near_identity else jacobian)
        bands = np.array([np.diag(np.roll(field, -k, 1)).mean() for k in range(d)])
    else:
        pulse = torch.eye(1, state.shape[1], dtype=torch.float64)[None]
        bands = function.actions(state, pulse)[0, 0, :d].abs().numpy()
    felt = np.flatnonzero(bands > (0.05 if discrete else 1e-4) * bands[1:].max())
    return int(np.minimum(felt, d - felt).max(initial=1))


def _moving_state(states: Tensor, space: Space) -> Tensor:
    """A run's last state that has not stalled, `[1, full]`; or one beside it, if all have."""
    own = states[:, : space.dim]
    if (own - own[-1]).abs().max() <= AT_REST * own.abs().max():
        return torch.from_numpy(generic_state(states[-1].numpy(), space))[None]
    moves = own.diff(dim=0).norm(dim=1)
    return states[(moves > STALLED * moves.mean()).nonzero()[-1] + 1]


def examine(problem: Problem, states: Tensor, scale: Tensor) -> Structure:
    """Find the field's form, from about twenty calls.

    Args:
        problem: What is examined.
        states: On its attractor, `[n, full]`.
        scale: Each coordinate's spread, `[full]`.
    """
    system, space, d = problem.reference, problem.space, problem.space.dim
    tolerance = (1e-5 if problem.solves_steps else 1e-9) if problem.in_double_precision else 1e-4
    printed = 0 if problem.simulator is None else problem.simulator.rounding
    plain = not space.angles and not space.forced and space.read == space.full
    quadratic = plain and space.read <= QUADRATIC_UP_TO
    quadratic = quadratic and _is_quadratic(system, states, scale, max(tolerance, 4 * printed))
    if d < SMALLEST_RING or space.compared < d or 0 < len(space.angles) < d:
        return Structure(quadratic)
    state = _moving_state(states, space)
    shifted = torch.cat([state[:, :d].roll(1, 1), state[:, d:]], 1)
    here, there = learned_rates(system, torch.cat([state, shifted]))
    size = here.abs().max()
    if not (here.roll(1) - there).abs().max() <= 100 * tolerance * size:
        return Structure(quadratic)
    pace = float(here.square().mean().sqrt() / scale[:d].mean())
    within_a_step = 4 / system.dt if problem.stepping.discrete and system.dt else np.inf
    limit = min(STIFF_RING * pace, within_a_step)
    damped = plain and bool(_growth_rates(problem, states).real.min() < -limit)
    keeps_mean = bool(here.mean().abs() <= 100 * tolerance * size)
    return Structure(quadratic, True, 0 if damped else _reach(problem, state), damped, keeps_mean)


def suited_model(problem: Problem, found: Structure, settings: Settings, calls: float) -> Config:
    """The keys of `model`, with the reason for the choice.

    Args:
        problem: What is to be learned.
        found: What `examine` saw of it.
        settings: With the stepping chosen.
        calls: How many may be spent on learning.
    """
    space, d = problem.space, problem.space.dim
    ring = "its coordinates behave alike, as the sites of a ring"
    as_field_from_steps = problem.is_map and settings.system.learn_as == "field"
    plain = f"no structure was found in its {d} coordinates, so it gets a dense network"
    solvable = found.quadratic and not settings.added_terms
    if found.quadratic and not solvable:
        plain = "least squares would fit it exactly, and leave nothing for method.terms to train"
    if found.damps_short_waves:  # this reason stays only if the spectral model is ruled out
        remedy = "try system=stepper with system.dt"
        plain = f"it is a PDE on a ring, but model=spectral cannot take a map; {remedy}"
    keys: Config = {"name": "mlp", "reason": plain}
    keys["radius"] = found.reach or 2
    if found.damps_short_waves and not problem.reference.whole_times:
        reason = f"{ring}, and it damps short waves as a PDE does"
        keys = {"name": "spectral", "width": 24, "depth": 2, "input_scale": 4}
        keys["reason"] = reason + ", and it conserves the mean" * found.keeps_mean
        keys["radius"] = min(SPECTRAL_REACH, (d - 1) // 2)
    elif solvable and 3 * term_count(space.read) <= calls and not as_field_from_steps:
        keys |= {"name": "quadratic", "width": 16, "depth": 2}
        keys["reason"] = "it is a quadratic polynomial, which least squares fits with no network"
    elif found.ring and 0 < found.reach <= WIDEST_REACH and 2 * found.reach + 1 < d:
        keys |= {"name": "stencil", "width": 32, "depth": 2, "input_scale": 4}
        keys["reason"] = f"{ring}, and each depends on {found.reach} neighbours a side"
    return {f"model.{key}": value for key, value in keys.items()}


def settle_model(calibration: Calibration, calls: float, progress: Progress) -> Calibration:
    """Choose the model, if the user named none, and settle what follows from its kind.

    Args:
        calibration: With its pilot run and its stepping.
        calls: How many may be spent on learning.
        progress: Is told the choice.
    """
    problem, pilot, keys = calibration.problem, calibration.pilot, calibration.automatic
    assert pilot is not None
    states = torch.from_numpy(pilot.states)
    if "model.name" in keys or (calibration.model.has_linear_part and "model.keeps_mean" in keys):
        found = examine(problem, states, problem.space.full_scale(torch.from_numpy(pilot.scale)))
        if "model.name" in keys:
            chosen = suited_model(problem, found, calibration.settings, calls)
            tell(progress, f"Chose model={chosen['model.name']}: {chosen['model.reason']}.")
            calibration = calibration.with_values(chosen)
        values = {"data.batch_size": batch_size(problem.space, calibration.model)}
        values["system.lattice"] = found.ring or calibration.model.local
        calibration = calibration.with_values(values | {"model.keeps_mean": found.keeps_mean})
    if calibration.model.has_linear_part and problem.stepping.discrete:
        # Its linear part takes the stiffness, so a field fits the step.
        single = {"system.substeps": 1} if problem.is_map else {}
        calibration = calibration.with_values({"system.learn_as": "field", **single})
    return replace(calibration, problem=with_structure(problem, calibration.settings, states))


def shared_among_values(calibration: Calibration) -> Calibration:
    """Shorten the evaluation of a varied PDE, which is repeated at each of several values.

    Its steps are dear, and every site of its ring is a sample. Together the values then take
    about as long as one would have.
    """
    space, section = calibration.problem.space, calibration.settings.evaluation
    if not (calibration.model.has_linear_part and space.parameters):
        return calibration
    duration = max(section.duration / len(space.trial_values()), 2 * section.transient)
    values: Config = {"evaluation.duration": min(duration, section.duration)}
    values["evaluation.exponents"] = min(section.exponents, VARIED_EXPONENTS)
    return calibration.with_values(values)


def with_structure(problem: Problem, settings: Settings, states: Tensor | None) -> Problem:
    """The `problem` in the space that the `settings` and its attractor's `states` call for."""
    space = replace(problem.space, lattice=True) if settings.system.lattice else problem.space
    smooth = model_class(settings.model.name).has_linear_part and problem.simulator is not None
    if smooth and states is not None:
        space = with_smooth_noise(space, states, settings.model.keeps_mean)
    return replace(problem, space=space)


def with_smooth_noise(space: Space, states: Tensor, keeps_mean: bool) -> Space:
    """A space whose perturbations are made of the waves that a PDE's attractor holds.

    Args:
        space: Of a periodic grid.
        states: On the attractor, `[n, full]`.
        keeps_mean: Whether the mean is conserved, and so not perturbed.
    """
    d = space.dim
    amplitudes = torch.fft.rfft(states[:, :d].double()).abs().square().mean(0).sqrt()
    weights = (amplitudes / (0.3 * amplitudes[1:].max())).clamp(max=1).sqrt()
    weights[0] = 0 if keeps_mean else 1
    column, sites = torch.fft.irfft(weights, d), torch.arange(d)
    return replace(space, basis=column[(sites[:, None] - sites) % d] / column.norm(), lattice=True)
