# @package _global_
defaults:
  - override /model: stencil

precision: float32

system:
  kind: lorenz96_single
  N: 40
  F: 8
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  dt: 0.02
  substeps: 1
  rollout_dt: null
  transient: 20
  scale: null
  time_scale: null

data: {trajectories: 16, duration: 200, stride: 5, standardize: false}

evaluation:           # evaluation=paper has larger sizes, in evaluation/sizes/paper/
  members: 16
  duration: 250
  transient: 20
  heldout: 2000
