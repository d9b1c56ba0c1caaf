"""The commands, sweeps and comparisons. PyTorch is imported late."""
