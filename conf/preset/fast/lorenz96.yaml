# @package _global_
defaults:
  - _self_
  - optional fast/lorenz96@method: ${method}
  - optional fast/lorenz96@model: ${model}

trainer: {max_steps: 4000}
data: {trajectories: 8, duration: 25, stride: 5, batch_size: 16}
optimizer: {clip_norm: 10}
method: {eta: 4}
