# @package _global_
defaults:
  - _self_
  - optional precise/any@method: ${method}
  - optional precise/any@model: ${model}

precision: float64
data: {standardize: true, pool: null, batch_size: auto}
