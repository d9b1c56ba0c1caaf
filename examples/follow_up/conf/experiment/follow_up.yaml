# @package _global_
defaults:
  - override /system: halvorsen
  - override /model: gated
  - override /method: energy
  - override /logger: csv

plugins: [terms.py, callbacks.py]
data: {duration: 20, batch_size: 64}
trainer: {max_steps: 1500}
optimizer: {lr: 0.03}
evaluation: {members: 8, most_members: 8, transient: 2, duration: 10, heldout: 500}
callbacks:
  weight_norm: {_target_: callbacks.WeightNorm}
