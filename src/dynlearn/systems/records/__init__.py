"""Trajectories from data files: text tables, .npy, .npz and .mat."""

from dynlearn.systems.records.trajectories import Trajectories, read_trajectories

__all__ = ["Trajectories", "read_trajectories"]
