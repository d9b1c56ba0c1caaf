"""The calls that a path leaves: values at perturbed states, and derivatives."""

from dataclasses import replace

from numpy import ndarray

from dynlearn.config.schema import Settings
from dynlearn.config.tree import Config
from dynlearn.errors import UserError, notice
from dynlearn.models import model_class
from dynlearn.progress import tell
from dynlearn.sampling.auto.from_fields import Reading
from dynlearn.sampling.beside import Beside
from dynlearn.sampling.slopes import Slopes, insisted_orders, obstacle_to_derivatives
from dynlearn.systems.observed import Observed

JACOBIAN_WEIGHT = 0.1  # with more, a step loses what its Jacobian gains. See docs/findings.md
FEWEST_DERIVATIVES = 10  # states, of which some are held out


class OffPath:
    """Decides which of those a method gets, and asks for them.

    Args:
        system: Whose path is followed.
        reading: How that path is read.
        settings: The run's, with their `auto` keys open.

    Attributes:
        perturbed: The calls at perturbed states for each step of the path. It is also the weight of
            their values in the loss.
        on_path: Likewise, the calls for derivatives at the path's own states.
    """

    def __init__(self, system: Observed, reading: type[Reading], settings: Settings) -> None:
        self.system, self.reading, self.settings = system, reading, settings
        self.insisted = insisted_orders(settings)
        # The default method decides by itself, and takes up a derivative that the user has given.
        self.open = settings.trains and "method.alpha_mcjac" in settings.automatic
        self.open &= not obstacle_to_derivatives(system, settings)
        self.offered = self.open and bool(system.simulator and system.simulator.code.given)
        self.perturbed = self._perturbed_weight()
        self.on_path = reading.perturbed_weight * ("nominal" in self.insisted)

    def _perturbed_weight(self) -> float:
        system, method, automatic = self.system, self.settings.method, self.settings.automatic
        # Hidden variables that are left as they were do not belong to a perturbed state.
        asked = system.view.lift is not None or "method.eta" not in automatic
        # A coarse grid with no baseline needs them, to keep its climate.
        asked |= system.fine is not None and system.baseline is None
        matches = "perturbed" in self.insisted
        asked |= matches or self.offered
        usual = self.reading.perturbed_weight * (asked or system.reduces or not system.hides)
        if self.settings.system.delays:  # a perturbed state has no past
            return 0
        if model_class(self.settings.model.name).noisy_map:  # which keeps the path's own variance
            return 0
        weight = usual if "method.alpha_mc" in automatic else min(method.alpha_mc, 1)
        weight = weight or usual * matches  # Jacobians are matched at states that were stepped
        if weight and not system.view.lifts:
            notice("No perturbed states are asked, since system.observe has no system.lift.")
        return weight * (system.view.lifts and method.eta > 0 and not self.settings.judged)

    def ask(
        self, beside: Beside, path: ndarray, first: int, hidden: ndarray
    ) -> tuple[dict[str, ndarray], Config]:
        """Return the samples by their keys, and values for the method's keys.

        Args:
            beside: Has the system in the model's view, and the limit on the calls.
            path: `[pieces, time, row]`, from its start.
            first: The step at which it has settled.
            hidden: Some of the simulator's own states from then on, `[n, full]`.
        """
        settings, weight, steps = self.settings, self.perturbed, path[..., 0].size
        eta = self.reading.eta if "method.eta" in settings.automatic else settings.method.eta
        slopes, matches = None, False
        if self.insisted or (self.offered and weight):
            slopes = Slopes(beside.system, beside.reading, settings, hidden)
            if self.on_path:
                calls = beside.calls_left * self.on_path / (self.on_path + weight)
                count = min(self.on_path * steps, calls) / slopes.steps_each
                slopes.ask_on_path(int(count), beside.limit, beside.progress)
            # A call at a new perturbed state buys more than one that is spent on a difference.
            matches = "perturbed" in self.insisted or bool(self.offered and weight and slopes.cheap)
        beside = replace(beside, slopes=slopes if matches else None)
        if self.open and weight and not matches:
            remedy = f"add method.alpha_mcjac={JACOBIAN_WEIGHT}"
            tell(beside.progress, f"No Jacobians are matched. For those, {remedy}.")
        each = 1 + (beside.slopes.steps_each if beside.slopes else 0)
        count = min(weight * steps, beside.calls_left) / each
        found = {"perturbed": beside.steps(path[:, first:], hidden, eta, int(count))}
        values = {
            "method.alpha_mc": weight,
            "method.alpha_mcjac": JACOBIAN_WEIGHT if matches else 0,
            "method.eta": eta if weight else 0.0,
        }
        if slopes is not None:
            found, values = found | slopes.samples, values | slopes.values
        self._require_derivatives(found)
        return found, values

    def _require_derivatives(self, found: dict[str, ndarray]) -> None:
        for branch in self.insisted:
            if len(found.get(f"{branch}/states", ())) < FEWEST_DERIVATIVES:
                raise UserError(
                    f"Fewer than {FEWEST_DERIVATIVES} {branch} states gave a finite derivative. "
                    "Raise system.max_calls or data.calls, lower method.directions, or check that "
                    f"method.eta is above 0 and not too wide.{self.system.last_error()}"
                )
