app_name: dynlearn export
template: |
  Write a run's model for use in other programs, after checking it against PyTorch.

    dynlearn export run=outputs/l63
    dynlearn export run=outputs/l63 precision=float64
    dynlearn export run=outputs/l63 format=c to=build name=lorenz
    dynlearn export run=outputs/hybrid system.known=sim.py:known

  format=onnx   The default: the field, or a map's step, as field.onnx. Needs the `onnx` extra.
  format=c      The step, its tangent and adjoint, and the field, as NAME.c, NAME.h and the
                Fortran module NAME_mod.f90 (also as NAME.f90).
  to=           The folder to write in; by default the run's.
  name=         For format=c, the prefix of the files and functions; by default surrogate.
  plugins=      The files or modules that register the run's system or model, if yours do.
  precision=    For format=onnx, float32 (the default) or float64. C is always float64.
