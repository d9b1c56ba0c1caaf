"""Judges a model, for training's callbacks, `evaluate` and `judge` alike."""

from dynlearn.evaluation.evaluator import DIAGNOSTICS, Evaluator, evaluate, long_run_excess

__all__ = ["DIAGNOSTICS", "Evaluator", "evaluate", "long_run_excess"]
