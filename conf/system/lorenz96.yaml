# @package _global_
defaults:
  - override /model: stencil

system:
  kind: lorenz96
  K: 36
  J: 10
  F: 10
  h: 1
  c: 10
  ring: site          # or global: one ring of all the fast variables
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  dt: 0.005
  substeps: 2         # one step of 0.005 blows up the true system at F = 20
  rollout_dt: null
  transient: 1
  scale: null
  time_scale: null

data: {standardize: false}

method: {directions: null}   # full Jacobians

evaluation:           # evaluation=paper has larger sizes, in evaluation/sizes/paper/
  members: 10
  duration: 200
  transient: 10
  heldout: 2000
  exponents: 20
  cross_exponents: 20
  cross_members: 2
  capture: {states: 100, duration: 10}
  objectives:         # as published
    mc: {eta: 0.9, alpha_mc: 100}
    mcjac: {eta: 0.9, alpha_mc: 0.01, alpha_mcjac: 1}
    jac: {alpha_jac: 0.01}
    hes: {alpha_jac: 0.01, alpha_hes: 1}
