# @package _global_
method: {alpha_mc: 100}
optimizer: {lr: 0.005}
