# @package _global_
system:
  kind: dysts
  name: Chua
  u0: null            # null is the catalogue's
  max_calls: null

data: {pool: auto}
