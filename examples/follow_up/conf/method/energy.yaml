defaults:
  - mcjac
  - _self_

name: energy
terms:
  energy: {weight: 0.1}
