name: stencil
width: ${tables.models.stencil.width}
depth: ${tables.models.stencil.depth}               # hidden layers
input_scale: ${tables.models.stencil.input_scale}   # in standard deviations; null is no scaling at all
init: ${tables.init}
radius: ${tables.models.stencil.radius}             # neighbours on each side
