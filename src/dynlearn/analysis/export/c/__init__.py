"""A model as C and Fortran source: its step, the step's tangent and adjoint, and its field."""
