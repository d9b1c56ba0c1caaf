# The five methods over five training seeds.
train:
  method: naive,mc,jac,hes,mcjac
  seed: 32,33,34,35,36
