# For the coefficients of modes: linear terms, and products of three linear forms.
name: products
width: auto         # products
input_scale: 1
