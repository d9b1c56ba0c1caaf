name: mlp
width: ${tables.models.mlp.width}
depth: ${tables.models.mlp.depth}               # hidden layers
input_scale: ${tables.models.mlp.input_scale}   # in standard deviations; null is no scaling at all
init: ${tables.init}
