# @package _global_
# Second-order fitting on a small, chosen set of answers.
recipe:
  name: precise
  systems: null

trainer:
  max_steps: auto     # at most; Gauss–Newton stops when held-out answers stop improving
  validate_every: auto
  keep: best

optimizer:
  name: auto          # gauss_newton, or soap where the network is too large for it
  lr: 0.01            # these are for soap
  betas: [0.95, 0.99]
  warmup_steps: 50
  schedule: cosine
  clip_norm: 0.01
  weight_penalty: 0

data:
  sampler: active
  calls: auto         # to learn from

tables:
  models:
    mlp: {width: auto, depth: auto}
  methods:
    mcjac: {alpha_mcjac: auto}   # 1, or 0 where Jacobians would take finite differences
  published: {mcjac: {alpha_mcjac: 1}}
