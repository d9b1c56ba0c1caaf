"""The class of Hydra's that earlier releases passed on."""

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper as BasicSweeper
