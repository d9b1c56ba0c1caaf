# Trajectories, also from perturbed states.
name: mc
eta: ${tables.methods.mc.eta}
alpha_mc: ${tables.methods.mc.alpha_mc}
alpha_mcjac: 0
alpha_jac: 0
alpha_hes: 0
alpha_mches: 0
directions: null
noise: ${tables.noise}
