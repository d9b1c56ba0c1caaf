"""The released stages of calibration, which changed a system and returned values by key."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dynlearn._compat.systems import adopt
from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.models import model_class
from dynlearn.progress import Progress, silent
from dynlearn.sampling import rounds as active_rounds
from dynlearn.sampling.active import ActiveLearning, Judging
from dynlearn.sampling.auto import (
    budget,
    diagnoses,
    direct,
    segment_budget,
    sizes,
    state,
    stepping,
    structure,
)
from dynlearn.sampling.auto import pilot as pilots
from dynlearn.sampling.auto.trajectory import Trajectory
from dynlearn.sampling.pipeline import prepare
from dynlearn.sampling.registry import RecordedRows, Segments, sampler_class
from dynlearn.sampling.trajectories import start_states
from dynlearn.systems.base import System
from dynlearn.systems.problem import Problem


def _state(system: System, settings: Settings, pilot: Any = None) -> state.Calibration:
    return state.Calibration(Problem.of(system), settings, settings.automatic, pilot=pilot)


def _adopted(system: System, calibration: state.Calibration) -> Config:
    adopt(system, calibration.problem)
    return calibration.values


@dataclass(frozen=True)
class Calibration:
    values: Config
    pilot: Any = None

    def starts(self, system: System, count: int, generator: torch.Generator) -> Tensor:
        return start_states(system, self.pilot, count, generator)


@dataclass(frozen=True)
class Pilot:
    """The first fields of `calibration.pilot.Pilot`."""

    states: np.ndarray
    scale: np.ndarray
    period: float
    settling: float
    at_rest: bool


def explore(system: System, u0: np.ndarray, most_steps: int, progress: Progress) -> Pilot:
    found = pilots.explore(Trajectory(system, u0), most_steps, progress)
    diagnoses.require_bounded(found)
    return Pilot(found.states, found.scale, found.period, found.settling, found.at_rest)


def calibrate(system: System, settings: Settings, progress: Progress) -> Calibration:
    sampler = (RecordedRows if system.recorded else Segments)(settings, progress)
    found = prepare.calibrate(Problem.of(system), settings, sampler)
    return Calibration(_adopted(system, found), found.pilot)


def calibrate_keys(
    system: System, settings: Settings, keys: list[str], progress: Progress
) -> Calibration:
    return calibrate(system, settings, progress)


def by_size(system: System, settings: Settings) -> Config:
    model, precise = model_class(settings.model.name), sampler_class(settings).precise
    return sizes.first_estimates(Problem.of(system), model, precise)


def provisional(settings: Settings, values: Config, pending: tuple[str, ...] = ()) -> Settings:
    known = (key for key in settings.automatic if key in values and key not in pending)
    return resolved(settings, {key: values[key] for key in known})


def how_to_advance(
    system: System, pilot: Any, settings: Settings, generator: torch.Generator, count: int = 256
) -> Config:
    return _adopted(
        system, stepping.choose_stepping(_state(system, settings, pilot), generator, count)
    )


def field_steps(system: System, settings: Settings, step: float, period: float) -> Config:
    return stepping.field_steps(_state(system, settings), step, period)


def advance_as_set(system: System, settings: Settings) -> None:
    adopt(system, stepping.stepped_as_set(Problem.of(system), settings))


def model_for(
    system: System, settings: Settings, pilot: Any, values: Config, calls: float, progress: Progress
) -> Config:
    before = replace(_state(system, settings, pilot).with_values(values), values={})
    return structure.settle_model(before, calls, progress).values


def choose_model(system: System, found: Any, settings: Settings, calls: float) -> Config:
    size = sizes.network_size(system.space, sampler_class(settings).precise)
    return size | structure.suited_model(Problem.of(system), found, settings, calls)


def shape_space(system: System, settings: Settings, states: Tensor) -> None:
    system.space = structure.with_structure(Problem.of(system), settings, states).space


def from_pilot(
    system: System, pilot: Any, settings: Settings, known: Config, generator: torch.Generator
) -> Config:
    before = replace(_state(system, settings, pilot).with_values(known), values={})
    return direct.measure_scales(before, generator).values


def fit_to_budget(system: System, settings: Settings, automatic: Config) -> Config:
    before = replace(_state(system, settings), automatic=tuple(automatic))
    unset = dict.fromkeys(segment_budget.SIZES, 1)
    values = segment_budget.within_budget(before.with_values(unset | automatic)).values
    return {key: values[key] for key in automatic}


def affordable_terms(system: Any, settings: Settings, automatic: Any, progress: Progress) -> Config:
    differenced = budget.calls_per_jvp(Problem.of(system), settings, 1) > 1
    return {"method.alpha_mcjac": 0 if differenced else 1}


def announce(system: System, settings: Settings, progress: Progress) -> None:
    prepare.announce_calls(system, settings, progress)


def rates_at(dynamics: Any, states: Tensor, wraps: bool = False) -> Tensor:
    return dynamics.rates(states)


@torch.no_grad()
def _explored(system: System, settings: Settings, sampler: ActiveLearning) -> Any:
    adopt(system, prepare.calibrate(Problem.of(system), settings, sampler).problem)
    return sampler.exploration


def survey(system: System, settings: Settings, progress: Progress) -> Any:
    return _explored(system, settings, ActiveLearning(settings, progress))


def glance(system: System, settings: Settings, stand_in: Any) -> Any:
    return _explored(system, settings, Judging(settings, silent, stand_in))


class Rounds(active_rounds.Rounds):
    def __init__(self, system: System, settings: Settings, pilot: Any) -> None:
        super().__init__(_state(system, settings, pilot).with_values(by_size(system, settings)))

    @property
    def scout(self) -> Any:
        return self.proxy

    def fit_scout(self) -> None:
        self._fit(self.scout)
