accelerator: auto
devices: 1
checkpoint_seconds: 10
max_time: null      # seconds of training; null is no limit
