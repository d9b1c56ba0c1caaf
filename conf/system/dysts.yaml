# @package _global_
system:
  kind: dysts
  name: Chua
  u0: null            # null is the catalogue's
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  max_calls: null
  stiff: auto
  learn_as: auto
  answers: null       # a folder of stored samples to share; null is one inside the run folder
  workers: 1          # processes that call the simulator
  dask: null          # or the address of a Dask scheduler
  timeout: null       # seconds that a worker may take over a call; null is a hundred usual calls

data: {pool: auto}
