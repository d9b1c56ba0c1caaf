# One process a device. Each draws data.batch_size segments of its own.
defaults:
  - default
  - _self_

devices: 2
