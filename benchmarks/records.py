"""Forecasts from records, untuned: El Niño, a very short record, and a long noisy one.

    python -m benchmarks.records INDICES.nc [CASE ...]

INDICES.nc is `data/XRO_indices_oras5.nc` of github.com/senclimate/XRO. The case `nino_xro` needs
that project's package, which is no dependency: pip install xro==1.0.4.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import dynlearn
from benchmarks import measured
from benchmarks.rows import QUIET, Row, run_rows, summary

SEEDS = range(32, 37)
LAST_FITTED, FIRST_FORECAST, LEADS = "2004-12", "2005-01", (3, 6, 12, 18)
BLOCK_MONTHS, RESAMPLES = 24, 2000  # a block holds a whole event
DT, AHEAD, NOISE = 0.05, 20, 2.0
SPREAD = 8.5  # of Lorenz 63's coordinates, in the root mean square
SHORT_ROWS, SHORT_RECORDS = 100, 5  # for each seed
LONG_ROWS, WINDOWS, WINDOW_ROWS = 10_000, 40, 500


def forecast_by_dynlearn(earlier: Any, later: Any, **keys: Any) -> tuple[np.ndarray, Row]:
    """Niño 3.4 from each of the `later` months, `[starts, 1 + leads]`, and what the run says."""
    model = dynlearn.fit(earlier, overrides=QUIET | keys, progress=False)
    starts = (later.sel(time=x) for x in later.time)
    runs = (dynlearn.rollout(model, x, max(LEADS), t0=x.time, noise=False) for x in starts)
    return np.array([x.to_xarray().Nino34[0] for x in runs]), summary(model.record)


def forecast_by_xro(earlier: Any, later: Any) -> tuple[np.ndarray, Row]:
    """The same by `xro`, with two harmonics and its nonlinear terms of El Niño and of the IOD."""
    from XRO import XRO

    model = XRO(ncycle=12, ac_order=2)
    fitted = model.fit_matrix(earlier, maskb=["IOD"], maskNT=["T2", "TH"])
    found = model.reforecast(fitted, later, n_month=max(LEADS), noise_type="zero")
    return found.Nino34.transpose("init", "lead").values, {}


def correlation_with_interval(forecast: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The correlation, and the ends of its 95% interval from resampled blocks of months."""
    count, draw = len(true), np.random.default_rng(SEEDS[0])
    firsts = draw.integers(count, size=(RESAMPLES, -(-count // BLOCK_MONTHS), 1))
    samples = (firsts + np.arange(BLOCK_MONTHS)).reshape(RESAMPLES, -1)[:, :count] % count
    found = [np.corrcoef(forecast[x], true[x])[0, 1] for x in samples]
    return np.append(np.corrcoef(forecast, true)[0, 1], np.quantile(found, [0.025, 0.975]))


def el_nino(forecaster: Any, path: str) -> Row:
    indices = xarray.load_dataset(path)
    earlier, later = (
        indices.sel(time=x) for x in (slice(LAST_FITTED), slice(FIRST_FORECAST, None))
    )
    forecasts, row = forecaster(earlier, later)
    for lead in LEADS:
        found = correlation_with_interval(forecasts[:-lead, lead], later.Nino34.values[lead:])
        row |= dict(zip((f"r{lead}", f"r{lead}_low", f"r{lead}_high"), found, strict=True))
    return row


def _fitted(rows: np.ndarray, **keys: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "rows.npy", rows)
        return dynlearn.fit("data", dt=DT, overrides=keys | {"system.path": path}, progress=False)


def forecast_error(model: Any, start: np.ndarray, true: np.ndarray) -> float:
    """Of the `true` rows after `start`: the root mean square, over the attractor's spread."""
    found = dynlearn.rollout(model, start, len(true), noise=False).states[0, 1:].numpy()
    return float(np.sqrt(np.mean((found - true) ** 2) / SPREAD**2))


def short_records(_: str) -> Row:
    errors, models = [], []
    for seed in SEEDS:
        rows = measured.lorenz63(seed, rows=SHORT_RECORDS * (SHORT_ROWS + AHEAD), dt=DT).rows
        for own in np.split(rows, SHORT_RECORDS):
            model = _fitted(own[:SHORT_ROWS])
            errors.append(forecast_error(model, own[SHORT_ROWS - 1], own[SHORT_ROWS:]))
            models.append(model.record.config["model"]["name"])
    return {
        "model": ", ".join(sorted(set(models))),
        "forecasts": len(errors),
        "median": np.median(errors),
        "worst": max(errors),
    }


def noisy_record(seed: int, _: str) -> Row:
    """The states of the record itself; and forecasts from the ends of later, unseen stretches."""
    true = measured.lorenz63(seed, rows=LONG_ROWS + WINDOWS * WINDOW_ROWS + AHEAD, dt=DT).rows
    rows = true + NOISE * np.random.default_rng([seed, 1]).standard_normal(true.shape)
    model = _fitted(rows[:LONG_ROWS], **QUIET)
    found = dynlearn.assimilate(model, rows[:LONG_ROWS], progress=False)
    misses, errors, raw = found.states - true[:LONG_ROWS], [], []
    covered = (abs(misses) < 1.96 * found.errors).reshape(20, -1).mean(1)
    for end in LONG_ROWS + WINDOW_ROWS * np.arange(1, 1 + WINDOWS):
        states = dynlearn.assimilate(model, rows[end - WINDOW_ROWS : end], progress=False).states
        errors.append(forecast_error(model, states[-1], true[end : end + AHEAD]))
        raw.append(forecast_error(model, rows[end - 1], true[end : end + AHEAD]))
    low, median, high = np.quantile(errors, [0.25, 0.5, 0.75])
    return summary(model.record) | {
        "left": np.sqrt(np.mean(misses**2)) / NOISE,
        "covered": covered.mean(),
        "covered_se": covered.std(ddof=1) / len(covered) ** 0.5,
        "forecasts": len(errors),
        "median": median,
        "low": low,
        "high": high,
        "from_raw_row": np.median(raw),
    }


CASES = {
    "nino": partial(el_nino, partial(forecast_by_dynlearn, **{"system.period": "year"})),
    "nino_steady": partial(el_nino, partial(forecast_by_dynlearn, model="lim")),
    "nino_xro": partial(el_nino, forecast_by_xro),
    "short": short_records,
    **{f"noisy_{seed}": partial(noisy_record, seed) for seed in SEEDS[:1]},
}

if __name__ == "__main__":
    path, *only = sys.argv[1:]
    command = "python -m benchmarks.records XRO_indices_oras5.nc"
    run_rows("records", command, CASES, lambda case: CASES[case](path), only)
