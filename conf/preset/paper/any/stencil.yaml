width: 64
depth: 2
input_scale: null
radius: 2
init: he
