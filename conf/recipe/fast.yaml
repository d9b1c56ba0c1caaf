# @package _global_
# A small network on scaled coordinates, trained by SOAP. Presets adjust it for each system.
recipe:
  name: fast
  systems: null

data:
  sampler: segments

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
