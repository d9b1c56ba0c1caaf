# @package _global_
data: {batch_size: 512}
optimizer: {weight_penalty: 1.0e-5}
