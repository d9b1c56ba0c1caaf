# @package _global_
# For system.observe and system.stochastic: steps along the simulator's own path, and then noise.
defaults:
  - precise
  - _self_

recipe:
  name: closure

trainer:
  keep: auto          # last where the steps are noisy, and otherwise best

data:
  sampler: path
