"""Forecasts of a record's held-out rows from the inputs that were measured with them."""

import numpy as np

from dynlearn.evaluation.checks import CLOSE
from dynlearn.evaluation.context import Context
from dynlearn.evaluation.grading import DATA_FORECAST
from dynlearn.evaluation.results import Results
from dynlearn.optimizers.shooting.paths import forecast_errors
from dynlearn.optimizers.shooting.series import some_runs

NEAR_THE_NOISE = 2  # noise levels by which a run under the held-out inputs may miss
FORECASTS = 400
SHOWN_MEMORIES, FEWEST_SHOWN = 50, 200  # of a run, in the report


def under_inputs(context: Context, results: Results) -> None:
    """Forecast for half a correlation time, and to the end of the held-out rows."""
    flow, lead, own = context.learned_flow, context.delays, context.columns
    heldout, memory = context.run.rows(context.run.validation), context.climate.memory
    longest, spread, noise = max(heldout, key=len), context.scale[context.newest], context.row_noise
    runs = some_runs(heldout, min(lead + -(-memory // 2), len(longest)), FORECASTS)
    moves = context.space.difference(runs[:, -1], runs[:, lead - 1])[:, :own] / spread
    errors = forecast_errors(flow, runs)[:, -1] / spread
    results.add("forecast/", short_error=np.linalg.norm(errors) / np.linalg.norm(moves))
    errors = forecast_errors(flow, longest[None])[0]
    sizes = np.sqrt(np.mean(errors**2, 0))
    limits = np.clip(NEAR_THE_NOISE * noise / spread, CLOSE, DATA_FORECAST)
    worst = int(np.argmax(sizes / spread / limits))
    results.add(
        "driven/",
        error=(sizes / spread)[worst],
        error_limit=limits[worst],
        error_over_noise=(sizes / noise).max(),
    )
    shown = max(SHOWN_MEMORIES * memory, FEWEST_SHOWN)
    measured = longest[lead:, : own + len(context.space.parameters)]
    results.add("driven/", measured=measured[:shown], learned=(measured[:, :own] + errors)[:shown])
