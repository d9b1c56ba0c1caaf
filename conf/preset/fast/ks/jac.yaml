alpha_jac: 10
directions: 1
