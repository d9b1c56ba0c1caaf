# @package _global_
model: {width: 256, depth: 1, input_scale: 4}
data: {batch_size: 256}
trainer: {max_steps: 15000}
