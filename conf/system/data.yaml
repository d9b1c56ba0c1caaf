# @package _global_
system:
  kind: data
  path: null          # a file, a list of files, a folder or a glob
  reduce: if_large    # fields on no regular grid, and wide tables, become leading modes
  time_column: null
  id_column: null
  columns: null
  inputs: null        # columns that drive the system, and are not predicted
  period: null        # of a forcing or of the seasons: in the unit of dt, or with dates year or day
  angles: null        # the columns that are in radians and may wind, as [0] or [theta]
  variable: null
  encoding: null
  decimal: null
  missing: null       # codes for a missing value, as [-99.99]; null finds the usual ones
  uneven: interpolate # rows at uneven times are put on an even grid; or refuse
  screen: true        # leave out bad rows, and columns that the others determine
  spacing: auto       # rows of the state for each number that the network reads of a column
  delays: auto        # rows in a state: auto chooses for one column, and `choose` for several too
  held_out_fifth: auto  # which fifth of the rows tests the model: 2 for shooting, and otherwise 5
  learn_as: auto      # field, or map where the rows are too far apart for one

data: {sampler: recorded}

optimizer:
  weight_decay: auto  # for shooting: the factor on the squared weights, beside residuals in noise levels
