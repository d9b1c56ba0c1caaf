# @package _global_
defaults:
  - _self_
  - optional closure/any@method: ${method}
  - optional precise/any@model: ${model}

precision: float64
m: auto               # steps in the segments on which training ends

# What a built-in system sets for its full state does not hold for a part of it.
system:
  grid: auto
  substeps: auto
  rollout_dt: auto
  transient: auto
  scale: auto
  time_scale: auto
  lattice: auto
  learn_as: auto
  delays: auto        # steps in the model's state; null is no memory

data: {standardize: true, pool: null, batch_size: auto, duration: auto}
evaluation: {members: auto, duration: auto, transient: auto, exponents: auto}
