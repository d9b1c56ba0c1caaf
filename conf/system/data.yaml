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
