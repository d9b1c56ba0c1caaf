# @package _global_
defaults:
  - _self_
  - optional paper/lorenz96@_global_: ${method}

m: 2
data: {trajectories: 1, duration: 500, batch_size: 128}
method: {eta: 0.9, mean_over: stencil}
