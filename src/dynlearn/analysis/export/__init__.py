"""A model as C and Fortran, or as ONNX."""
