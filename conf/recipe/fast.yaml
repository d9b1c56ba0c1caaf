# @package _global_
# A small network on scaled coordinates, trained by SOAP. Presets adjust it for each system.
recipe:
  name: fast
  systems: null

trainer:
  max_steps: 5000
  validate_every: 100
  keep: last

optimizer:
  name: soap
  lr: 0.01
  betas: [0.95, 0.99]
  warmup_steps: 50
  schedule: cosine
  clip_norm: 0.01
  weight_penalty: 0

tables:
  init: uniform
  noise: gaussian
  directions: auto
  models:
    mlp: {width: 48, depth: 3, input_scale: 2}
    stencil: {width: 32, depth: 2, input_scale: 4, radius: 2}
  methods:
    mc: {eta: auto, alpha_mc: 1}
    mcjac: {eta: auto, alpha_mc: 1, alpha_mcjac: 1}
    jac: {alpha_jac: 1}
    hes: {alpha_jac: 1, alpha_hes: 0.1}
