"""Training with Lightning: the module, its callbacks and loggers, and whole jobs."""
