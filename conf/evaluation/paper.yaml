defaults:
  - quick
  - _self_

name: paper
members: ${tables.evaluation.paper.members}
duration: ${tables.evaluation.paper.duration}     # time units of each rollout, after its transient
transient: ${tables.evaluation.paper.transient}
heldout: ${tables.evaluation.paper.heldout}       # held-out segments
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
