# @package _global_
trainer: {max_steps: 5000}
optimizer: {lr: 0.02, clip_norm: 10}

tables:
  models:
    mlp: {width: 32, depth: 3, input_scale: 4}
  methods:
    mc: {eta: 2, alpha_mc: 100}
    mcjac: {eta: 2, alpha_mc: 100, alpha_mcjac: 50}
    jac: {alpha_jac: 1}
    hes: {alpha_jac: 1, alpha_hes: 10}
