"""Measurements of a field, one a file. They return typed results, and neither print nor plot.

In a result, numbers and lists are metrics, and arrays are material for figures. A field named
`x_se` is the standard error of `x`. NaN marks what could not be computed.
"""
