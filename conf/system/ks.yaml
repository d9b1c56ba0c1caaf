# @package _global_
defaults:
  - override /model: stencil
  - override /solver: etdrk4

system:
  kind: ks
  L: 22
  points: 64
  learn: nonlinear    # or all
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  dt: 0.25
  substeps: 1
  rollout_dt: null
  transient: 200
  scale: null
  time_scale: null

data: {trajectories: 16, duration: 1000, stride: 2, standardize: false}

evaluation:           # evaluation=paper has larger sizes, in evaluation/sizes/paper/
  members: 16
  duration: 2000
  transient: 200
  heldout: 2000
  exponents: 10
