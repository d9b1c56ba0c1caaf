"""Trajectories from data files: text tables, .npy, .npz and .mat."""

from dynlearn.readers.trajectories import Trajectories, read_trajectories

__all__ = ["Trajectories", "read_trajectories"]
