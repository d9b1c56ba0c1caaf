defaults:
  - application
  - _self_
  - override hydra/help: evaluate

run: null
