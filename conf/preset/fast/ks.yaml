# @package _global_
trainer: {max_steps: 4000}
data: {batch_size: 16}
optimizer: {clip_norm: 10}

tables:
  directions: 1
  models:
    stencil: {width: 32, depth: 2, input_scale: 4, radius: 3}
  methods:
    mc: {eta: 0.3, alpha_mc: 100}
    mcjac: {eta: 0.3, alpha_mc: 100, alpha_mcjac: 500}
    jac: {alpha_jac: 10}
    hes: {alpha_jac: 10, alpha_hes: 100}
