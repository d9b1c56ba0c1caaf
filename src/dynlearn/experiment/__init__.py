"""From a configuration to a system, its trajectories and a model; and back from a run folder."""
