name: quick
members: ${tables.evaluation.quick.members}
duration: ${tables.evaluation.quick.duration}     # time units of each rollout, after its transient
transient: ${tables.evaluation.quick.transient}
heldout: ${tables.evaluation.quick.heldout}       # held-out segments
exponents: ${tables.evaluation.exponents}
diagnostics: [heldout, rollouts, derivatives, forecast]
cross_exponents: ${tables.evaluation.cross_exponents}
cross_members: ${oc.select:tables.evaluation.cross_members,null}   # null is all of them
workers: null           # threads for ensembles; null is every core that this job may use
limits:                 # what counts as a failed rollout; null is derived from the reference
  excursion: null
  min_spread: null
  max_spread: null
  lambda1: null
capture:
  states: ${oc.select:tables.evaluation.capture.states,200}
  duration: ${oc.select:tables.evaluation.capture.duration,null}   # null is a fifth of a rollout
  displacements: [0, 0.25, 0.5, 1, 2, 4]     # in random directions, in standard deviations
objectives: ${oc.select:tables.published,${tables.methods}}        # the cross-loss table's columns
