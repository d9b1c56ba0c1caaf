# @package _global_
defaults:
  - shared/black_box
  - _self_

system:
  kind: scipy
  field: null         # file.py:function, rhs(t, u) as for solve_ivp
  jac: null           # jac(t, u), as for solve_ivp
  tangent: null       # tangent(t, u, w), the product J(u)·w
  adjoint: null       # the same with the Jacobian's transpose
  known: null         # a part of the field, in PyTorch; only the rest is learned
  vectorized: false   # as for solve_ivp: the field takes [d, n] arrays
  tfirst: null        # false is f(u, t), as for odeint; null goes by the parameters' names
  args: null          # further arguments, as a list or by name
  stiff: auto         # advance it by an implicit solver
