alpha_mcjac: auto   # 1, or 0 where Jacobians would take finite differences
