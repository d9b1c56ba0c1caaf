defaults:
  - application
  - _self_
  - override hydra/help: compare

runs: null
