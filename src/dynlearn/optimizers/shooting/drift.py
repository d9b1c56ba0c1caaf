"""A slow change of a record's level or size, which a model without time cannot follow."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import linregress

TREND_POINTS, FEWEST_ROWS = 12, 25  # blocks of the record, and the rows in each
SIGNIFICANT = 1e-3  # the p-value of a trend through the blocks
NOTABLE = 0.1  # in spreads, from end to end: less barely shows in a histogram
# The middle of the extremes shows a shift even where the mean jumps from lobe to lobe.
EXTREMES = (0.02, 0.98)


@dataclass(frozen=True)
class Drift:
    """A steady trend of one column."""

    column: int
    what: str  # "level" or "amplitude"
    change: float  # from the first row to the last, in spreads

    def sentence(self, names: list[str]) -> str:
        """What drifts, by the columns' `names`."""
        return (
            f"The {self.what} of {names[self.column]} drifts: it "
            f"{'rises' if self.change > 0 else 'falls'} by {abs(self.change):.2g} standard "
            "deviations over the record."
        )


def find_drift(rows: np.ndarray) -> Drift | None:
    """The largest clear trend, if there is any.

    Args:
        rows: Of one record, `[rows, columns]`.
    """
    if len(rows) < TREND_POINTS * FEWEST_ROWS:
        return None
    blocks, found = np.array_split(rows / rows.std(0).clip(1e-300), TREND_POINTS), []
    low, high = np.stack([np.quantile(x, EXTREMES, axis=0) for x in blocks], 1)
    means, times = np.stack([x.mean(0) for x in blocks]), np.arange(TREND_POINTS) / TREND_POINTS
    series = (("level", means), ("level", (high + low) / 2), ("amplitude", (high - low) / 2))
    for what, values in series:
        for column, own in enumerate(values.T):
            trend = linregress(times, own)
            if trend.pvalue < SIGNIFICANT and abs(trend.slope) > NOTABLE:
                found.append(Drift(column, what, float(trend.slope)))
    return max(found, key=lambda x: abs(x.change), default=None)
