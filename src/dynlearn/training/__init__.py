"""Training with Lightning: the module, its data, callbacks and loggers, and whole jobs."""
