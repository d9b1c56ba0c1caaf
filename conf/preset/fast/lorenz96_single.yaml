# @package _global_
defaults:
  - _self_
  - optional fast/lorenz96_single@method: ${method}
  - optional fast/lorenz96_single@_global_: ${model}

trainer: {max_steps: 4000}
data: {batch_size: 32}
optimizer: {clip_norm: 10}
method: {eta: 1.5}

evaluation:
  objectives:         # the weights of the methods' files in lorenz96_single/
    mc: {eta: 1.5, alpha_mc: 100}
    mcjac: {eta: 1.5, alpha_mc: 100, alpha_mcjac: 50}
    jac: {alpha_jac: 1}
    hes: {alpha_jac: 1, alpha_hes: 400}
