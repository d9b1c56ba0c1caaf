# Trajectories and Jacobians.
name: jac
eta: auto
alpha_mc: 0
alpha_mcjac: 0
alpha_jac: 1
alpha_hes: 0
alpha_mches: 0
directions: auto
noise: gaussian
mean_over: null   # state or stencil; null is state
