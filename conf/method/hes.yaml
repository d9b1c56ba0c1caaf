# Trajectories, Jacobians and Hessians.
name: hes
eta: ${tables.methods.mcjac.eta}
alpha_mc: 0
alpha_mcjac: 0
alpha_jac: ${tables.methods.hes.alpha_jac}
alpha_hes: ${tables.methods.hes.alpha_hes}
alpha_mches: 0
directions: null
noise: ${tables.noise}
