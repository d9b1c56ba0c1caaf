alpha_mc: 100
alpha_mcjac: 10
