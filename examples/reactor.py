"""A black box in awkward units, as one would write it for `scipy.integrate.solve_ivp`.

It is Sprott's flow B, with a pressure of order 1e5, a concentration of order 1e-3, a temperature
near 300, and ten seconds to its unit of time.

    dynlearn train system=scipy system.field=examples/reactor.py:rhs \
        system.u0=[1e5,2e-3,301] system.dt=0.5
"""


def rhs(t: float, u: list[float]) -> list[float]:
    x, y, z = u[0] / 1e5, u[1] / 1e-3, u[2] - 300
    return [1e4 * y * z, 1e-4 * (x - y), 0.1 * (1 - x * y)]
