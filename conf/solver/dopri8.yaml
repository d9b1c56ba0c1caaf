name: dopri8
rtol: 1.0e-6
atol: 1.0e-8
