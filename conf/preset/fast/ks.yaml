# @package _global_
defaults:
  - _self_
  - optional fast/ks@method: ${method}
  - optional fast/ks@model: ${model}

trainer: {max_steps: 4000}
data: {batch_size: 16}
optimizer: {clip_norm: 10}
method: {eta: 0.3}

evaluation:
  objectives:         # the weights of the methods' files in ks/
    mc: {eta: 0.3, alpha_mc: 100}
    mcjac: {eta: 0.3, alpha_mc: 100, alpha_mcjac: 500}
    jac: {alpha_jac: 10}
    hes: {alpha_jac: 10, alpha_hes: 100}
