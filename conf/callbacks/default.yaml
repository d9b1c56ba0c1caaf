# The three measurements of the paper's evaluation. With `every`, one is also made during training,
# every so many steps. Add any Lightning callback with +callbacks.NAME._target_=CLASS.
lyapunov:
  every: null       # logs val/lambda1
wasserstein:
  every: null       # logs val/w1
hessian_norm:
  every: null       # logs val/hessian_norm
