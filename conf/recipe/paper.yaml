# @package _global_
# The published set-up. docs/method.md lists where it departs from the paper's text.
defaults:
  - override /solver: tsit5

recipe:
  name: paper
  systems: [lorenz63, lorenz96]

data:
  sampler: segments

trainer:
  max_steps: 10000
  validate_every: 50
  keep: best

optimizer:
  name: adam
  lr: 0.001
  betas: [0.9, 0.999]
  warmup_steps: 0
  schedule: constant
  clip_norm: null
  weight_penalty: 0
