alpha_mc: 100
