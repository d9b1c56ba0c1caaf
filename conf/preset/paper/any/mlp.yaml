width: 512
depth: 3
input_scale: null
init: he
