accelerator: auto
devices: 1
checkpoint_seconds: 10
