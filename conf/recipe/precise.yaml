# @package _global_
# Gauss–Newton on a small set of samples, which active learning chooses.
recipe:
  name: precise
  systems: null

trainer:
  max_steps: auto     # at most; Gauss–Newton stops when the held-out loss stops improving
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
