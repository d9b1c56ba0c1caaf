# @package _global_
defaults:
  - _self_
  - optional fast/lorenz63@method: ${method}
  - optional fast/lorenz63@model: ${model}

trainer: {max_steps: 5000}
optimizer: {lr: 0.02, clip_norm: 10}
method: {eta: 2}
