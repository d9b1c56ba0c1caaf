"""Means, correlations and distributions of any series of states, with their sampling errors."""
