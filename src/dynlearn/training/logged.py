"""What every logger is told of a run: its name, and its results."""

from dataclasses import dataclass
from pathlib import Path

from dynlearn.config.schema import LoggerSettings
from dynlearn.config.tree import Config, system_name
from dynlearn.runs.folder import RunFolder

OUTCOMES = ("lost", "differs", "unknown", "consistent", "kept")  # by their `outcome_score`
# The metrics by which runs are compared at a glance. A run has some of them.
HEADLINE = (
    *("lyapunov/mse", "lyapunov/outliers", "w1/paired", "w1/pooled", "hessian_norm/mean"),
    *("field_error", "jacobian_error", "hessian_error", "heldout/data", "heldout/jac"),
    *("forecast/lyapunov_times", "capture/threshold", "data/lambda1", "driven/error"),
    *("closure/w1", "closure/spectrum", "closure/crps", "simulator/calls", "time/train"),
)


def short_name(config: Config, varied: Config | None = None) -> str:
    """A name such as `lorenz63-mcjac-s32`, and after it the values of a sweep's `varied` keys."""
    system = system_name(config).split(" (")[0][:20]
    trained = [config["method"]["name"], f"s{config['seed']}"]
    words = [system, *(["judged"] if config.get("judged") else trained)]
    for key, value in (varied or {}).items():
        if key not in ("system", "seed", "run") and value not in words:
            shown = f"{value:.3g}" if isinstance(value, float) else value
            words.append(f"{'.'.join(key.split('.')[1:][-2:]) or key}={shown}")
    return "-".join(words)[:128]


def run_name(settings: LoggerSettings, folder: RunFolder, config: Config) -> str:
    """The user's name for the run, or else its `short_name`."""
    named = settings.run_name or ("system" in config and short_name(config))
    return named or folder.path.resolve().name[:128]


@dataclass(frozen=True)
class Final:
    """A finished run's results, which are logged at `step`: one after its last training step."""

    folder: RunFolder
    metrics: Config
    verdict: Config
    step: int

    @property
    def figures(self) -> list[Path]:
        return sorted(self.folder.figures.glob("*.png"))

    @property
    def numbers(self) -> dict[str, float]:
        """Each metric that is one number, with λ₁ and the outcome as numbers too."""
        return {key: x for key, x in self.metrics.items() if isinstance(x, int | float)} | (
            self._derived()
        )

    def headline(self, config: Config) -> dict[str, float]:
        """The few of `numbers` to sort runs by, among them the `config`'s `optimized_metric`."""
        wanted = config.get("optimized_metric")
        keys = [*self._derived(), *HEADLINE, *(wanted if isinstance(wanted, list) else [wanted])]
        return {key: x for key, x in self.numbers.items() if key in keys}

    def _derived(self) -> dict[str, float]:
        learned, true = (
            (self.metrics.get(f"lyapunov/{side}") or [None])[0] for side in ("learned", "reference")
        )
        error = None if learned is None or true is None else abs(learned - true)
        outcome = self.verdict.get("outcome")
        score = OUTCOMES.index(outcome) if outcome in OUTCOMES else None
        found = {"lambda1": learned, "lambda1_reference": true, "lambda1_error": error}
        return {key: x for key, x in (found | {"outcome_score": score}).items() if x is not None}


def without_epoch(metrics: Config) -> Config:
    """Lightning adds the epoch to each row, and a run has only one."""
    return {key: x for key, x in metrics.items() if key != "epoch"}
