name: stencil
width: 32
depth: 2   # hidden layers
input_scale: 4   # in standard deviations; null is no scaling at all
init: uniform
radius: 2   # neighbours on each side
