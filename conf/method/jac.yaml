# Trajectories and Jacobians.
name: jac
eta: ${tables.methods.mcjac.eta}
alpha_mc: 0
alpha_mcjac: 0
alpha_jac: ${tables.methods.jac.alpha_jac}
alpha_hes: 0
alpha_mches: 0
directions: ${tables.directions}
noise: ${tables.noise}
