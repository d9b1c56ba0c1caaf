defaults:
  - application
  - _self_
  - override hydra/help: export

run: null
format: onnx  # or c
to: null  # the run's folder
name: null  # for format=c: surrogate
precision: null  # for format=onnx: float32, or float64
