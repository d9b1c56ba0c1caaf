"""Learning from measured series: noise, delay coordinates, and the uncertainty of the fit.

A *piece* is an unbroken stretch of data, `[rows, columns]`. A column's *spread* is its standard
deviation, and the *memory* of a series is its correlation time, in rows.
"""
