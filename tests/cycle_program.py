"""The exact step of `zoo.cycle`, as a program on a pipe."""

import cmath
import math
import sys

dt = float(sys.argv[1])
for line in sys.stdin:
    z = complex(*map(float, line.split()))
    z *= cmath.exp(1j * dt) / math.sqrt(abs(z) ** 2 + (1 - abs(z) ** 2) * math.exp(-2 * dt))
    print(z.real, z.imag, flush=True)
