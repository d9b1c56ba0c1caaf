# @package _global_
defaults:
  - shared/black_box
  - _self_

system:
  kind: stepper
  step: null          # file.py:function, as step(u), step(u, dt) or step(u, t, dt)
  jac: null           # the step's Jacobian, with the same arguments
  tangent: null       # its product with a direction, which follows the state
  adjoint: null       # the same with the Jacobian's transpose
  vectorized: false   # the step takes one state a row
  args: null          # further arguments, as a list or by name
