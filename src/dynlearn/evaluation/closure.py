"""Evaluates a model of part of a state, or of a stochastic system.

Such a model cannot follow the simulator step by step. Its long run is compared with the
simulator's, and its ensemble forecasts with what then happened.
"""

import warnings

import numpy as np
import torch
from numpy import ndarray

from dynlearn.calibration.from_path import DETERMINED, held_out
from dynlearn.calibration.residual import error_shares
from dynlearn.diagnostics.climate import (
    BLOCKS,
    Gap,
    correlation_steps,
    gap,
)
from dynlearn.diagnostics.ensemble_scores import score_forecasts
from dynlearn.diagnostics.lyapunov import lyapunov_spectrum
from dynlearn.diagnostics.workers import Workers
from dynlearn.errors import Notice
from dynlearn.evaluation.closure_trial import Trial
from dynlearn.evaluation.closure_verdict import add_gap, closure_verdict
from dynlearn.evaluation.results import Results
from dynlearn.numerics.dynamics import Dynamics
from dynlearn.numerics.sampling import spread_evenly, stacked
from dynlearn.numerics.surrogate import Surrogate
from dynlearn.pipeline.run import Run
from dynlearn.progress import Progress

NUDGE = 1e-3  # of the way to another state, so that the long run does not retrace the path
FORECASTS, MEMBERS = 512, 20
LEADS, MOST_LEADS = 5, 100  # correlation times, and steps at most
ERROR_STEPS, DRAWS = 8000, 8  # of a run, at which one-step errors are taken; a candidate's draws
SHOWN_STEPS = 25  # correlation times of one path in the report


def _add_noise(trial: Trial, results: Results) -> None:
    model, noise, dt = trial.model, trial.model.noise, trial.dt
    results.add("noise/", kind="none" if noise is None else noise.kind)
    if isinstance(model, Surrogate):
        residual = trial.residual(model)
        results.add("noise/", share=residual.share, misfit=residual.misfit)
        rows = slice(None, None, 1 + len(residual.states) // 4000)
        results.add("noise/", states=residual.states[rows], residuals=residual.forcing[rows])
    if noise is not None:
        sizes = noise.size(residual.states)
        size = np.sqrt(np.mean(sizes**2, 0))
        results.add("noise/", size=size.tolist(), sizes=sizes[rows], varies=len(noise.varying) > 0)
        results.add("noise/", diffusion=(size * dt**0.5).tolist(), memory=noise.memory.tolist())


def _step_errors(trial: Trial, paths: ndarray) -> tuple[ndarray, ndarray]:
    """Along `[members, time, …]` paths: the model's mean step's errors, and the steps' motion.

    Both are `[BLOCKS, time, d]`.
    """
    space, d, k = trial.system.plain, trial.system.columns, trial.delays
    pieces = -(-BLOCKS // len(paths))
    length = paths.shape[1] // pieces
    blocks = paths[:, : pieces * length].reshape(-1, length, paths.shape[2])[:BLOCKS]
    blocks = blocks[:, : max(ERROR_STEPS // BLOCKS, k + 2)]
    starts = stacked(blocks[:, :-1], k)
    draws = 1 if isinstance(trial.model, Surrogate) else DRAWS
    ends = trial.rollouts(starts.reshape(-1, starts.shape[2]).repeat(draws, 0), 1, None)[:, 1, :d]
    ends, truth = ends.reshape(*starts.shape[:2], draws, d), blocks[:, k:, :d]
    errors = space.difference(truth[:, :, None], ends).mean(2)
    return errors, space.difference(truth, blocks[:, k - 1 : -1, :d])


def _undetermined(trial: Trial, results: Results, shares: ndarray, motion: ndarray) -> ndarray:
    """The coordinates whose ensembles must be calibrated, `[d]`.

    There are none if a step's error and the model's noise are both small. The rare large errors of
    the fit then count for as much as the hidden variables do, and no noise is like those.

    Args:
        trial: What is judged.
        results: Hold what `_add_noise` found.
        shares: Each coordinate's error in a step, as a share of its motion.
        motion: What the simulator's steps add to the state, `[..., d]`.
    """
    if trial.system.stochastic:
        return np.ones(len(shares), bool)
    # Any other estimate than the one that `close` went by could demand noise that it withheld.
    worst = results.metrics.get("noise/share") or shares.max()
    if trial.model.noise is not None:
        kicks = trial.dt * np.array(results.metrics["noise/size"])
        worst = max(worst, error_shares(kicks, motion, trial.lattice).max())
    return (shares >= min(DETERMINED, shares.max())) & (worst >= DETERMINED)


def _add_forecasts(trial: Trial, results: Results, true: ndarray, ours: ndarray) -> None:
    """Ensembles from held-out states of the `true` paths, and the memory of one-step errors."""
    space, d, k = trial.system.plain, trial.system.columns, trial.delays
    errors, motion = _step_errors(trial, true)
    shares = error_shares(errors, motion, trial.lattice)
    judged = _undetermined(trial, results, shares, motion)
    results.add("closure/", step_error=shares.max(), determined=not judged.any())
    memory = correlation_steps(trial.smooth(trial.path))
    leads = max(min(LEADS * memory, MOST_LEADS, true.shape[1] // 4), 1)
    states, scale = stacked(true, k), trial.run.scale[:d].numpy()
    usable = np.arange(states.shape[1]) < states.shape[1] - leads
    usable &= held_out(len(usable)) | results.metrics["reference/measured"]
    member, time = np.nonzero(np.broadcast_to(usable, states.shape[:2]))
    chosen = np.unique(np.linspace(0, len(time) - 1, FORECASTS).astype(int))
    member, time = member[chosen], time[chosen]
    truth = true[member[:, None], time[:, None] + k + np.arange(leads), :d]
    members = trial.rollouts(states[member, time].repeat(MEMBERS, 0), leads, 1)[:, 1:, :d]
    members = space.difference(members.reshape(-1, MEMBERS, leads, d), truth[:, None]) / scale
    finite = np.isfinite(members).all((1, 2, 3))
    results.add("closure/", failed_forecasts=(~finite).sum(), forecasts=len(finite))
    if finite.sum() < 2:
        return
    counted = judged | ~judged.any()
    scores = score_forecasts(members[finite], 0 * truth[finite], trial.lattice, counted)
    curves = {key: x for key, x in vars(scores).items() if not isinstance(x, Gap)}
    results.add("closure/by_lead/", curves)
    results.add("closure/", {key: x[-1] for key, x in curves.items()}, lead=leads * trial.dt)
    if not judged.any():
        return
    add_gap(results, "spread_ratio", scores.ratio)
    add_gap(results, "ranks", scores.ranks)
    if len(ours) and not (own := _step_errors(trial, ours)[0]).std() < 1e-6 * errors.std():

        def moments(x: ndarray) -> ndarray:
            found = np.stack([x[:, 1:] * x[:, :-1], x[:, 1:] ** 2], 1).mean(2)[..., judged]
            return found.mean(2, keepdims=True) if trial.lattice else found

        found = gap(moments(errors), moments(own), lambda x: abs(x).max(), lambda x: x[0] / x[1])
        add_gap(results, "error_memory", found)


def _add_exponents(trial: Trial, results: Results, steps: int) -> None:
    section, model = trial.run.settings.evaluation, trial.model
    starts = spread_evenly(torch.from_numpy(stacked(trial.path, trial.delays)), section.members)
    k, transient = min(section.exponents, model.dim), trial.steps(section.transient)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # its remedies are for those who call it
        found = lyapunov_spectrum(model, starts[:, : model.dim], None, steps, transient, k)
    results.add("lyapunov/", learned=found.mean.tolist(), learned_se=found.mean_error.tolist())


def _add_rollouts(trial: Trial, results: Results, progress: Progress) -> None:
    section = trial.run.settings.evaluation
    lengths = trial.steps(section.transient), max(trial.steps(section.duration), 16)
    measured = trial.run.sampler.true_runs(section.members, *lengths)
    true = trial.path[None] if measured is None else measured
    memory = correlation_steps(trial.smooth(trial.path))
    results.add("reference/", measured=measured is not None, discrete=trial.system.whole_times)
    results.add("closure/", correlation_times=true.shape[0] * true.shape[1] / memory)
    with progress("The model's long run and forecasts", 3) as tick:
        ours, failed = trial.long_run(true.shape[1] // -(-BLOCKS // len(true)))
        results.add("lyapunov/", rollouts=len(failed), outliers=failed.sum())
        results.add("failures/", total=failed.sum())
        for side, paths in (("reference", true), ("learned", ours[failed.argmax() :])):
            shown = trial.system.plain.wrap_(paths[0, : max(SHOWN_STEPS * memory, 200)].copy())
            results.add(f"closure/{side}_", path=shown[:, : trial.system.columns])
        if len(ours := ours[~failed]):
            climate = vars(trial.climate(true, ours))
            results.add("closure/", edges=climate["edges"])
            for name in ("w1", "joint", "spectrum", "autocorrelation"):
                add_gap(results, name, climate[name])
        tick(1)
        _add_forecasts(trial, results, true, ours)
        tick(1)
        if isinstance(trial.model, Surrogate) and not failed.any():
            _add_exponents(trial, results, min(ours.shape[1], 5000))
        tick(1)


@torch.no_grad()
def evaluate_closure(run: Run, model: Dynamics, workers: Workers) -> Results:
    """Judge a `model` of the `run`'s observed system. The first of the `workers`' ranks does it."""
    trial = Trial(run, model.unfolded(torch.zeros(1, model.dim))[0])
    results = Results(list(trial.system.plain.names), trial.lattice)
    if workers.rank == 0:
        with np.errstate(all="ignore"):
            _add_noise(trial, results)
            if "rollouts" in run.settings.evaluation.diagnostics:
                _add_rollouts(trial, results, workers.progress)
    results.verdict = closure_verdict(results.metrics, run.settings)
    results.add("simulator/", run.system.cost())
    return results
