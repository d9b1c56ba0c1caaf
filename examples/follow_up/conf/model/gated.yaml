defaults:
  - custom
  - _self_

factory: networks.py:Gated
args: {width: 16}
