# @package _global_
defaults:
  - shared/black_box
  - _self_

system:
  kind: program
  command: null       # its words, as [./solver,"{input}","{output}"]; with no {input}, a pipe
  tangent: null       # the words of its tangent-linear model, with "{direction}" beside "{input}"
  adjoint: null       # and of its adjoint
  format: text        # of the states: text, raw, npy or netcdf
  returns: step       # the state one dt later, or rhs for du/dt
  args: null          # values for the words, by name
  known: null         # with returns=rhs: a part of the field, in PyTorch
  stiff: auto         # with returns=rhs: advance it by an implicit solver
