"""How well a model forecasts measured rows, as one number by which models can be ranked."""

import math

import numpy as np

from dynlearn.dynamics.flow import Flow
from dynlearn.optimizers.shooting.paths import forecast_errors, lead_of
from dynlearn.optimizers.shooting.series import some_runs

FORECASTS, MOST_LEADS = 500, 64
USEFUL = 0.1  # in spreads: larger errors of a chaotic system no longer tell good models apart
NEGLIGIBLE = 0.001  # in spreads: a smaller error is no reason for a larger model


def error_curve(flow: Flow, pieces: list[np.ndarray]) -> np.ndarray:
    """The typical error of forecasts of each length from one row up, in spreads: `[leads]`.

    A forecast's error is its root mean square. The typical one is the geometric mean, since a few
    forecasts of a chaotic system go far astray under any model.

    Args:
        flow: The model's.
        pieces: Each `[rows, columns]`, and not embedded.
    """
    lead = lead_of(flow, pieces[0].shape[1])
    room = max(map(len, pieces)) - lead
    leads = min(MOST_LEADS, math.ceil(room / 2))
    errors = forecast_errors(flow, some_runs(pieces, lead + leads, FORECASTS))
    spread = np.concatenate([x[lead:] for x in pieces]).std(0)[: errors.shape[2]]
    squares = np.square(errors / spread.clip(np.finfo(float).tiny)).mean(2)
    squares = np.nan_to_num(squares, nan=np.inf).cumsum(1) / np.arange(1, leads + 1)
    return np.exp(np.log(squares + NEGLIGIBLE**2).mean(0) / 2)


def horizon_of(curve: np.ndarray) -> int:
    """The length, in rows, of the forecasts by which models are ranked.

    Args:
        curve: The least `error_curve` of those models.
    """
    return max(int((curve <= USEFUL).sum()), 1)
