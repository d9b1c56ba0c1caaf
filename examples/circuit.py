"""Chua's circuit with a smooth diode, written for `scipy.integrate.solve_ivp`.

The state is two voltages and a current, in volts and amperes. Time is in seconds.

    dynlearn train system=scipy system.field=examples/circuit.py:rhs \
        system.u0=[0.1,0,0] system.dt=1e-5 system.max_calls=3000
"""

import numpy as np

C1, C2, L = 10e-9, 100e-9, 18e-3  # farads and henries
R, R_COIL = 1750, 12  # ohms


def rhs(t, u):
    v1, v2, current = u
    diode = -0.3e-3 * v1 - 0.55e-3 * np.tanh(v1)
    link = (v2 - v1) / R
    return [(link - diode) / C1, (current - link) / C2, -(v2 + R_COIL * current) / L]
