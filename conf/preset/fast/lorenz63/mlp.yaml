width: 32
depth: 3
input_scale: 4
