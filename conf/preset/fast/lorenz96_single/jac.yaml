alpha_jac: 1
directions: 2
