"""A damped, driven pendulum that offers only a step. It has an angle, a forcing and an argument.

    dynlearn train system=stepper system.step=examples/pendulum.py:step \
        system.u0=[0.2,0] system.dt=0.1 system.args=[1.5] system.angles=[0] system.period=9.424778
"""

import numpy as np


def step(u: np.ndarray, t: float, dt: float, drive: float) -> np.ndarray:
    def rate(t: float, u: np.ndarray) -> np.ndarray:
        return np.array([u[1], drive * np.cos(2 * t / 3) - 0.5 * u[1] - np.sin(u[0])])

    return u + dt * rate(t + dt / 2, u + dt / 2 * rate(t, u))
