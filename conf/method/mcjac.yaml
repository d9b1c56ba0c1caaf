# Trajectories, and trajectories and Jacobians from perturbed states.
name: mcjac
eta: auto
alpha_mc: 1
alpha_mcjac: 1
alpha_jac: 0
alpha_hes: 0
alpha_mches: 0
directions: auto
noise: gaussian
mean_over: null   # state or stencil; null is state
