defaults:
  - quick
  - _self_

name: paper
members: 64
duration: auto   # time units of each rollout, after its transient
transient: auto
heldout: auto   # held-out segments
diagnostics:
  - heldout
  - rollouts
  - derivatives
  - forecast
  - off_attractor
  - cross_loss
  - small_dt
  - cross_spectrum
  - curvature_length
  - power
  - capture
  - random_capture
