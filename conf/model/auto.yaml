# Chosen from what a few calls show of the simulator's form.
name: auto
reason: auto
width: auto
depth: auto
input_scale: auto
radius: auto
keeps_mean: auto
kinks: auto
filters: auto
walls: auto
forcing: auto
init: uniform
