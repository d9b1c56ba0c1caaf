# @package _global_
# Two-dimensional turbulence, in vorticity. See docs/grids.md.
system:
  kind: kolmogorov
  points: 64          # along each side of the square
  viscosity: 0.01
  drag: 0.1
  mode: 4             # of the forcing
  hyperviscosity: 0   # a damping as k^8: its rate at the shortest wave that is kept
  dt: 0.05
