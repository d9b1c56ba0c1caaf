defaults:
  - quick
  - _self_

name: none
diagnostics: []
