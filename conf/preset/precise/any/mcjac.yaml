alpha_mcjac: auto   # 1; on a ring, a quarter of its sites; 0 where Jacobians would take finite differences
