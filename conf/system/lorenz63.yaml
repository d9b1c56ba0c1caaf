# @package _global_
precision: float32

system:
  kind: lorenz63
  sigma: 10
  rho: 28
  beta: 2.6666666666666665
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  dt: 0.01
  substeps: 1
  rollout_dt: null
  transient: 10
  scale: null
  time_scale: null

data: {trajectories: 16, duration: 490, standardize: false}

method: {directions: null}   # full Jacobians

evaluation:           # evaluation=paper has larger sizes, in evaluation/sizes/paper/
  members: 32
  duration: 300
  transient: 20
  heldout: 20000
  exponents: 3
  capture: {states: 2000, duration: 60}
  objectives:         # as published
    mc: {eta: 1.0, alpha_mc: 100}
    mcjac: {eta: 0.5, alpha_mc: 100, alpha_mcjac: 50}
    jac: {alpha_jac: 1}
    hes: {alpha_jac: 1, alpha_hes: 0.5}
