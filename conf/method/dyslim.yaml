# Trajectories, and a penalty on how the model moves the true distribution.
defaults:
  - naive
  - _self_

name: dyslim
terms:
  invariant_measure: {weight: 0.1}
