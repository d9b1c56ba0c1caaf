name: mlp
width: 48
depth: 3   # hidden layers
input_scale: 2   # in standard deviations; null is no scaling at all
kinks: null      # where the simulator has corners, as [[coordinate,value],...]
init: uniform
