# Later entries win over earlier ones, and the command line wins over all. The user's own files
# win over all of these: see config/layers.py.
defaults:
  - application
  - _self_
  - method: mcjac
  - model: mlp
  - solver: rk4
  - trainer: default
  - callbacks: default
  - evaluation: quick
  - logger: wandb
  - recipe: fast
  - system: lorenz63
  - optional evaluation/sizes@evaluation: ${evaluation}/${system}
  # What a recipe sets for any system, and then what was tuned or published for this one.
  - optional preset@_global_: ${recipe}/any
  - optional preset: ${recipe}/${system}
  - sweep: null
  - experiment: null
  - override hydra/help: train

seed: 32
m: 1                  # steps of system.dt in a training segment
precision: float64
threads: 1            # for training; bits repeat only at the same count
resume: null
plugins: []         # files and modules to import first, as [terms.py,my_package]
optimized_metric: null   # what a job returns to a sweeper, as heldout/jac
callbacks: {}
logger:
  name: none
  tags: []

# `auto` is worked out from a pilot run of the system, and recorded.
system:
  dt: auto            # the sampling interval
  substeps: auto      # solver steps in it
  rollout_dt: auto    # the step of long rollouts; null is dt, in substeps
  transient: auto     # time discarded from each training trajectory
  scale: auto         # each coordinate's typical spread; null is that of the training states
  time_scale: auto
  observe: null       # the model's state: flat coordinates, as [0,1,2], or file.py:function
  lift: null          # lift(x, u) gives a state like u whose observed part is x
  stochastic: false   # the stepper draws its own noise
  grid: null          # the last axes of the state are space, as [periodic,bounded]
  coarsen: null       # the model's grid is this many times coarser
  reduce: null        # the model's state is the coefficients of so many modes, or auto
  weights: null       # for those: each unknown's cell area or mass, as masses.npy
  nodes: null         # and where the unknowns lie, for the figures
  baseline: null      # file.py:function, a cheap step of the model's state, which it corrects
  reference: null     # a stored long run for the verdict: a table, NetCDF, HDF5 or NumPy
  variables: null     # which variables of that file or of system.path, as [u,v]

model:
  noise: auto         # none, white or red; auto is none without system.observe or stochastic

data:
  trajectories: 8     # for training, and as many again for validation
  duration: auto      # of each, after the transient
  stride: 1           # keep every stride-th state
  seed: 0             # the trajectories are the same for every `seed`
  batch_size: 256
  pool: null          # draw this many segments once and reuse them; null draws anew each step
  standardize: true   # losses and eta in units of system.scale and system.time_scale
