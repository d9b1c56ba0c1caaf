# @package _global_
# The keys of every simulator that is called as a black box.
system:
  u0: null
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  dt: null
  period: null        # of a dependence on t
  angles: null        # the coordinates that are in radians and may wind, as [0]
  names: null
  max_calls: null
  answers: null       # a folder of stored samples to share; null is one inside the run folder
  workers: 1          # processes that call the simulator
  dask: null          # or the address of a Dask scheduler
  timeout: null       # seconds that a worker may take over a call; null is a hundred usual calls
  grid: auto          # found from the shape of u0 and a few steps; null is no grid
  reduce: if_large    # auto for a large state in which no structure is found
  derivatives: auto   # given, or differences if those that it gives are only approximate
  lattice: auto       # the coordinates are equivalent sites of a ring
  learn_as: auto      # field, or map if it is stiff or if no field fits its steps

data: {pool: auto, batch_size: auto}
