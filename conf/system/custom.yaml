# @package _global_
system:
  kind: custom
  field: null         # file.py:function, in PyTorch, from [..., d] to [..., d]
  known: null         # a part of the field, in the same form; only the rest is learned
  u0: null
  dt: null
  names: null
  max_calls: null
