alpha_mc: 0.33      # also the number of perturbed samples for each one of the path
