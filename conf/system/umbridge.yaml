# @package _global_
defaults:
  - shared/black_box
  - _self_

system:
  kind: umbridge
  url: null           # of the UM-Bridge server, as http://127.0.0.1:4242
  name: forward       # of the model there
  returns: step       # the state one dt later, or rhs for du/dt
  args: null          # the model's config, by name
  known: null         # with returns=rhs: a part of the field, in PyTorch
  stiff: auto         # with returns=rhs: advance it by an implicit solver
