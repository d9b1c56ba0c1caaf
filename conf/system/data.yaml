# @package _global_
system:
  kind: data
  path: null          # a file, a list of files, a folder or a glob
  time_column: null
  id_column: null
  columns: null
  variable: null
  encoding: null
  decimal: null
  delays: auto        # rows in a state: auto chooses for one column, and `choose` for several too
  learn_as: auto      # field, or map where the rows are too far apart for one

data: {sampler: recorded}
