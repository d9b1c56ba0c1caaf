# For a periodic grid: a learned Fourier multiplier plus a stencil network, stepped by ETDRK4.
name: spectral
width: 24
depth: 2
input_scale: 4
init: uniform
radius: 5           # neighbours on each side
keeps_mean: auto    # the field never changes the mean
