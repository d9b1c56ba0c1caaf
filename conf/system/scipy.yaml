# @package _global_
system:
  kind: scipy
  field: null         # file.py:function, rhs(t, u) as for solve_ivp
  jac: null           # jac(t, u), as for solve_ivp
  tangent: null       # tangent(t, u, w), the product J(u)·w
  known: null         # a part of the field, in PyTorch; only the rest is learned
  vectorized: false   # as for solve_ivp: the field takes [d, n] arrays
  u0: null
  dt: null
  names: null
  max_calls: null

data: {pool: auto}
