alpha_jac: 10
alpha_hes: 100
