app_name: dynlearn export
template: |
  Write a run's learned field as field.onnx in its folder. Needs the `onnx` extra.

    dynlearn export run=outputs/l63
    dynlearn export run=outputs/hybrid system.known=sim.py:known
