# @package _global_
trainer: {max_steps: 4000}
data: {trajectories: 8, duration: 25, stride: 5, batch_size: 16}
optimizer: {clip_norm: 10}

tables:
  models:
    stencil: {width: 32, depth: 2, input_scale: 8}
  methods:
    mc: {eta: 4, alpha_mc: 100}
    mcjac: {eta: 4, alpha_mc: 100, alpha_mcjac: 10}
    jac: {alpha_jac: 1}
    hes: {alpha_jac: 1, alpha_hes: 1000}
