"""Optimisers, and the contract between them and the training loop.

The registry is `dynlearn.OPTIMIZERS`.
"""
