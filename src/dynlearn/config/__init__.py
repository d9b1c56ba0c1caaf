"""The configuration: composing it with Hydra, and checking it. Imports no PyTorch."""
