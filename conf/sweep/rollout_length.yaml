# The five methods with one and two steps a segment.
train:
  method: naive,mc,jac,hes,mcjac
  m: 1,2
