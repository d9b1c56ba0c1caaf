alpha_mc: auto      # 1/3 where perturbed states are asked, and otherwise 0
alpha_mcjac: auto   # 0.1 where the simulator gives an exact derivative, and otherwise 0
