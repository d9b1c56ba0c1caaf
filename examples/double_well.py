"""A particle in a double well, dx = (x − x³) dt + 0.6 dW, as a stepper that draws its own noise.

dynlearn train system=stepper system.step=examples/double_well.py:step 'system.u0=[1]' \
    system.dt=0.1 system.stochastic=true system.max_calls=20000
"""

import numpy as np

generator = np.random.default_rng(0)


def step(x, dt):
    h = dt / 10
    for kick in generator.standard_normal(10):
        x = x + h * (x - x**3) + 0.6 * np.sqrt(h) * kick
    return x
