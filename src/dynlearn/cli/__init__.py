"""The commands: arguments, plans, sweeps and what is printed. PyTorch is imported late."""
