# Train each method once at F = 10, then evaluate it at each forcing.
train:
  system: lorenz96
  method: naive,mc,jac,hes,mcjac
  evaluation: none
evaluate:
  system.F: 10,12,14,16,18,20
