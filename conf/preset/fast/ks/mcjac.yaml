alpha_mc: 100
alpha_mcjac: 500
directions: 1
