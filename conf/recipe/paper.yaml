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

tables:
  init: he
  noise: gaussian
  directions: null
  models:
    mlp: {width: 512, depth: 3, input_scale: null}
    stencil: {width: 64, depth: 2, input_scale: null, radius: 2}
  methods: ${tables.published}
