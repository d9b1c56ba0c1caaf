defaults:
  - application
  - _self_
  - override hydra/help: export

run: null
