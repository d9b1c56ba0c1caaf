"""The user's simulator, and every call to it.

`base.Simulator` is the abstract class: states in, values out. `caller.Caller` wraps any one with
the call count, the cap, the store of samples and the workers. `counted.CountedField` presents
that as a PyTorch field, which is what the rest of dynlearn holds as `system.simulator`.
"""
