# The paper's Lorenz 96 study: train each method at F = 10, then evaluate it at four forcings.
train:
  system: lorenz96
  recipe: paper
  system.substeps: 1    # the paper's one step of 0.005, which holds at F = 10
  method: naive,mc,jac,hes,mcjac
  evaluation: none
evaluate:
  system.F: 10,16,18,20
  system.substeps: 2
  data.duration: 100
