# @package _global_
method: {alpha_jac: 0.01}
optimizer: {lr: 0.001}
