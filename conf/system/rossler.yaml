# @package _global_
system:
  kind: rossler
  a: 0.2
  b: 0.2
  c: 5.7
  vary: null          # ranges of parameters to learn over, as {name: [least, greatest]}
  dt: 0.05

evaluation:           # evaluation=paper has larger sizes, in evaluation/sizes/paper/
  members: 32
