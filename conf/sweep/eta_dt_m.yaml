# How the best perturbation scale depends on the sampling interval and the rollout length.
train:
  method.eta: 0.5,2,8
  system.dt: 0.005,0.01,0.02
  m: 1,2
