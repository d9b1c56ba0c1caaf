# @package _global_
method: {alpha_mc: 0.01, alpha_mcjac: 1}
optimizer: {lr: 0.005}
