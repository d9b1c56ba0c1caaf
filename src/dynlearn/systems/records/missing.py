"""Numbers that stand for a missing value, such as -99.99."""

import numpy as np

from dynlearn.errors import notice
from dynlearn.systems.records.table import Floats, Mask, Sheet

HUGE = 1e20  # fill values are this or more: NetCDF's 9.97e36, an instrument's 9.9e37
_NINES = [float(f"{'9' * n}.{'9' * k}") for n in range(1, 8) for k in range(8 - n)]
_USUAL = np.array(
    [*(-x for x in _NINES), *(x for x in _NINES if x >= 99), -1, -32767, -32768, -8888, -7777]
)
_FAR = 3  # standard deviations between a code and the nearest value
_VARIED = 10  # distinct values; a column with fewer may be a switch or a label
_REPEATED = 3  # so often a signal does not reach the very same extreme by chance


def without_codes(
    table: Sheet, columns: list[int], states: Floats, given: list[float] | None
) -> Floats:
    """Return the `[rows, columns]` `states` of these `columns` of a `table`, with NaN for codes.

    The codes are those that are `given`. If that is None they are sought, with a notice.
    """
    if given is not None:
        rounded = [np.isclose(states, x, rtol=1e-3) for x in given if abs(x) >= HUGE]  # as 9.97e36
        return np.where(np.any([_among(states, given), *rounded], 0), np.nan, states)
    usual, huge = (
        _among(states, [*_USUAL, *table.codes]),
        np.isfinite(states) & (abs(states) >= HUGE),
    )
    found = np.zeros_like(usual)
    for i in np.flatnonzero((usual | huge).any(0)):
        values, fills = states[:, i], np.unique(abs(states[huge[:, i], i]))
        # Many different huge values are data in small units, of which only the largest is in doubt.
        suspect = usual[:, i] | np.isin(abs(values), fills[-1:] if len(fills) >= _VARIED else fills)
        others = values[np.isfinite(values) & ~suspect]
        for code in np.unique(values[suspect]):
            rows = values == code
            place = table.place(int(rows.argmax()), columns[i])
            if code in table.codes or _is_implausible(code, others):
                found[:, i] |= rows
                notice(
                    f"{place}: {code:g} was read as a missing value, in {rows.sum()} row(s). If it "
                    "is data, set `missing` to [], or to the true codes."
                )
            elif rows.sum() >= _REPEATED and _gap(code, others) > 0 and _is_varied(others):
                notice(
                    f"{place}: {code:g} was read as data, in {rows.sum()} rows. If it stands for a "
                    f"missing value, set `missing` to [{code:g}]."
                )
    return np.where(found, np.nan, states) if found.any() else states


def _among(values: Floats, codes: list[float]) -> Mask:
    """Where the values are codes, also if single precision has rounded them."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(codes, np.float32))


def _gap(code: float, others: Floats) -> float:
    """How far a code lies outside the other values' range."""
    return float(max(others.min() - code, code - others.max())) if len(others) else 0.0


def _is_varied(values: Floats) -> bool:
    return len(np.unique(values)) >= _VARIED


def _is_implausible(code: float, others: Floats) -> bool:
    if not len(others) or _gap(code, others) <= 0:
        return False
    if abs(code) >= HUGE:
        return bool(abs(others).max() < 1e-3 * abs(code))
    if not _is_varied(others):
        return bool(abs(code) >= 99 and _gap(code, others) > _FAR * np.ptp(others) > 0)
    if code > 0:  # a heavy tail, as of rainfall, reaches far
        return bool(_gap(code, others) > np.ptp(others))
    # An amount is never negative. But whole numbers, as a converter gives, may well dip to -1.
    is_amount = others.min() >= 0 and (code < -1 or (others % 1).any())
    return bool(is_amount or _gap(code, others) > _FAR * others.std())
