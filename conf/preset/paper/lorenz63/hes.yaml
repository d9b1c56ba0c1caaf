alpha_jac: 1
alpha_hes: 0.5
