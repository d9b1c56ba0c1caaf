# @package _global_
# Trajectories, and a step from where the model's own steps lead.
defaults:
  - naive@_global_.method
  - _self_

m: 2
method:
  name: pushforward
  terms:
    last_step: {weight: 1}
