# @package _global_
model: {width: 32, depth: 2, input_scale: 4}
data: {batch_size: 16}
method: {directions: null}
