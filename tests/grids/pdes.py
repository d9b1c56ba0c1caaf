"""Small PDE steppers in plain NumPy, as users write them."""

import numpy as np

# How each kind of wall pads a field, and what it then does to the outermost points.
PADS = {
    "cell:+": {"mode": "edge"},
    "node:+": {"mode": "reflect"},
    "ghost:-": {"mode": "constant", "constant_values": 0.3},
    "periodic": {"mode": "wrap"},
}


def second_difference(u, wall, axis=-1):
    u = np.moveaxis(u, axis, -1)
    padded = np.pad(u, [(0, 0)] * (u.ndim - 1) + [(1, 1)], **PADS.get(wall, PADS["cell:+"]))
    if wall == "cell:-":
        padded[..., [0, -1]] = 0.6 - u[..., [0, -1]]
    found = np.diff(padded, 2)
    if wall == "node:-":
        found[..., [0, -1]] = 0
    return np.moveaxis(found, -1, axis)


def diffusion(*walls, dt=0.8, substeps=8):
    def step(u):
        for _ in range(substeps):
            u = u + dt / substeps * sum(
                second_difference(u, x, i - len(walls)) for i, x in enumerate(walls)
            )
            if walls[-1] == "copy:+":
                u[..., [0, -1]] = u[..., [1, -2]]
        return u

    return step


def predator_prey(*walls, dt=0.5, substeps=5):
    """Holling's type II, which is no polynomial."""

    def step(s):
        for _ in range(substeps):
            eaten = s[0] * s[1] / (s[0] + 0.3)
            spread = sum(second_difference(s, x, i - len(walls)) for i, x in enumerate(walls))
            s = s + dt / substeps * (
                0.5 * spread + np.stack([s[0] * (1 - s[0]) - eaten, 2 * eaten - 0.8 * s[1]])
            )
        return s

    return step


def ginzburg_landau(points, length, dt=0.2, substeps=4):
    """Strang splitting, of which each part is exact."""
    k, h = 2 * np.pi * np.fft.fftfreq(points, length / points), dt / substeps
    half = np.exp(h / 2 * (1 - (1 + 2j) * k**2))

    def step(a):
        for _ in range(substeps):
            a = np.fft.ifft(half * np.fft.fft(a))
            a = np.fft.ifft(half * np.fft.fft(a * (1 + 2 * h * abs(a) ** 2) ** (-(1 - 2j) / 2)))
        return a

    return step


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def complex_start(points):
    return 0.3 * (noise(points) + 1j * noise(points, seed=1))


def populations(*points):
    x = np.linspace(-1, 1, int(np.prod(points))).reshape(points)
    return np.stack([0.2 + 0.15 * np.tanh(4 * x), 0.4 + 0.3 * np.sin(3 * x + 1)])
