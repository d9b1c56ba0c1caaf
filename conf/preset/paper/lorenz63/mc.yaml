eta: 1.0
alpha_mc: 100
