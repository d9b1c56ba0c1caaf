defaults:
  - custom
  - _self_

field: systems.py:halvorsen
u0: [-5, 0, 0]
dt: 0.02
substeps: 1
