alpha_mc: 100
alpha_mcjac: 50
directions: 2
