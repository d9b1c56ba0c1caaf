"""Release 0.1's names for what is in `dynlearn.calibration.budget`."""

from dynlearn.calibration.budget import fit_to_budget, method_of, require_memory, validation_size

__all__ = ["fit_to_budget", "method_of", "require_memory", "validation_size"]
