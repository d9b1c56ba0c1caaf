# Trajectories, and trajectories and Jacobians from perturbed states.
name: mcjac
eta: ${tables.methods.mcjac.eta}
alpha_mc: ${tables.methods.mcjac.alpha_mc}
alpha_mcjac: ${tables.methods.mcjac.alpha_mcjac}
alpha_jac: 0
alpha_hes: 0
alpha_mches: 0
directions: ${tables.directions}
noise: ${tables.noise}
