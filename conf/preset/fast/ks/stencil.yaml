width: 32
depth: 2
input_scale: 4
radius: 3
