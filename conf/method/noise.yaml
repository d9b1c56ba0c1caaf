# Trajectories, also from noisy states, which must reach the true next ones.
defaults:
  - naive
  - _self_

name: noise
terms:
  input_noise: {weight: 1}
