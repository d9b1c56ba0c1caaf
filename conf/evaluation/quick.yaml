name: quick
members: 16
most_members: 256       # to which ensembles grow until they can tell
max_time: null          # seconds, after which the verdict goes by the evidence so far
duration: auto   # time units of each rollout, after its transient
transient: auto
heldout: auto   # held-out segments
exponents: auto
diagnostics: [heldout, rollouts, derivatives, forecast]
cross_exponents: 1
cross_members: null   # null is all of them
workers: null           # threads for ensembles; null is every core that this job may use
limits:                 # what counts as a failed rollout; null is derived from the reference
  excursion: null
  min_spread: null
  max_spread: null
  lambda1: null
capture:
  states: 200
  duration: null   # null is a fifth of a rollout
  displacements: [0, 0.25, 0.5, 1, 2, 4]     # in random directions, in standard deviations
objectives:             # the cross-loss table's columns; a system or a preset may give its own
  mc: {eta: auto, alpha_mc: 1}
  mcjac: {eta: auto, alpha_mc: 1, alpha_mcjac: 1}
  jac: {alpha_jac: 1}
  hes: {alpha_jac: 1, alpha_hes: 0.1}
