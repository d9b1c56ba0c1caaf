name: mlp
width: 48
depth: 3   # hidden layers
input_scale: 2   # in standard deviations; null is no scaling at all
init: uniform
