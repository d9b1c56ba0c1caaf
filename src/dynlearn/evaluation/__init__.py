"""Judges a model, for training's callbacks, `evaluate` and `judge` alike."""
