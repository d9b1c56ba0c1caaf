"""The state of a calibration, which each stage takes and returns."""

from dataclasses import dataclass, field, replace

from dynlearn.config.checks import resolved
from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.models import Model, model_class
from dynlearn.sampling.auto.pilot import Pilot
from dynlearn.systems.problem import Problem


@dataclass(frozen=True)
class Calibration:
    """A problem and its settings, as far as they have been worked out.

    Args:
        problem: With all that has been found out so far.
        settings: In which each automatic key holds its latest estimate.
        automatic: The keys that the user left at `auto`. No other is ever changed.
        values: The latest estimate of each key, also of those that the user has set.
        pilot: The pilot run, once there is one.
    """

    problem: Problem
    settings: Settings
    automatic: tuple[str, ...]
    values: Config = field(default_factory=dict)
    pilot: Pilot | None = None

    @property
    def model(self) -> type[Model]:
        """The class of the model that is to be trained."""
        return model_class(self.settings.model.name)

    def with_values(self, values: Config, problem: Problem | None = None) -> "Calibration":
        """With new estimates `values`, by dotted key, and perhaps a new `problem`."""
        # The cross-loss table's columns take the method's η.
        sources = {key: "method.eta" if key.endswith(".eta") else key for key in self.automatic}
        chosen = {key: values[source] for key, source in sources.items() if source in values}
        settings = resolved(self.settings, chosen)
        return replace(
            self, problem=problem or self.problem, settings=settings, values=self.values | values
        )
