# For fields on a grid: a learned linear part for each wave, and local products of filtered fields.
name: conv
filters: auto       # learned filters for each field
width: auto         # products in a layer, and as many tanh units
depth: auto         # layers
walls: auto         # two for each bounded axis, as cell:+-; see docs/grids.md
forcing: auto       # each point has a source of its own
input_scale: 1
