# For measurements: the model and the true states are fitted together, by multiple shooting.
name: shooting
eta: auto
alpha_mc: 0
alpha_mcjac: 0
alpha_jac: 0
alpha_hes: 0
alpha_mches: 0
directions: null
noise: gaussian
mean_over: null   # state or stencil; null is state
