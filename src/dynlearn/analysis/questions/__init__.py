"""Questions put to a model: averages, their slopes, the parameters behind them, and orbits."""
