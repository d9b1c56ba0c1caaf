# @package _global_
method: {alpha_jac: 0.01, alpha_hes: 1}
optimizer: {lr: 0.005}
