# @package _global_
defaults:
  - follow_up
  - override /hydra/sweeper: optuna

optimized_metric: heldout/jac
evaluation: {diagnostics: [heldout]}
hydra:
  sweeper:
    n_trials: 6
    params:
      method.terms.energy.weight: tag(log, interval(0.001, 10))
