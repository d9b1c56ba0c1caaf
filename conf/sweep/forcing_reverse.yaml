# Train each method and seed once at F = 20, then evaluate it at each forcing.
train:
  system: lorenz96
  system.F: 20
  method: naive,mc,jac,hes,mcjac
  seed: 32,33,34
  evaluation: none
evaluate:
  system.F: 10,12,14,16,18,20
