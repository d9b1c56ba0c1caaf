"""From settings to a system, its states, an objective and a model."""
