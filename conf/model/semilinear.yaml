# Constant and linear terms by least squares. The network fits what they leave.
name: semilinear
width: 16
depth: 2
input_scale: 2
init: uniform
