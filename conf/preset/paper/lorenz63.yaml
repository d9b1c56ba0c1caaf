# @package _global_
defaults:
  - _self_
  - optional paper/lorenz63@method: ${method}

data: {batch_size: 512}
optimizer: {weight_penalty: 1.0e-5}
method: {eta: 0.5}
