alpha_mcjac: auto   # a quarter of a ring's sites; or else 1, or 0 where it takes finite differences
