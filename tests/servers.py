"""UM-Bridge models on the package's own server, which listens on the loopback address alone."""

import atexit
import socket
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np


@cache
def url():
    """Of a server that lasts as long as this process, and makes one call at a time."""
    with socket.create_server(("127.0.0.1", 0)) as listening:
        descriptor = listening.fileno()
        server = subprocess.Popen(
            [sys.executable, __file__, str(descriptor)],
            pass_fds=[descriptor],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(server.kill)
        assert server.stdout.readline(), f"{Path(__file__).name} did not start"
        return f"http://127.0.0.1:{listening.getsockname()[1]}"


def cycle_step(u, config):
    """The exact step of `zoo.cycle`."""
    z, dt = complex(*u), config["dt"]
    z *= np.exp(1j * dt) / np.sqrt(abs(z) ** 2 + (1 - abs(z) ** 2) * np.exp(-2 * dt))
    return [z.real, z.imag]


def henon(u, config):
    a = u[2] if len(u) > 2 else config.get("a", 1.4)
    return [1 - a * u[0] ** 2 + u[1], 0.3 * u[0]]


def serve(descriptor):
    import umbridge
    from aiohttp import web

    class Model(umbridge.Model):
        def __init__(self, name, function, inputs=(2,), outputs=(2,), tangent=None):
            super().__init__(name)
            self.function, self.tangent = function, tangent
            self.inputs, self.outputs = list(inputs), list(outputs)

        def get_input_sizes(self, config):
            if self.name == "strict":
                assert config.keys() == {"dt", "a"} and 1 <= config["a"] <= 1.4
            return self.inputs

        def get_output_sizes(self, config):
            return self.outputs

        def supports_evaluate(self):
            return True

        def supports_apply_jacobian(self):
            return self.tangent is not None

        def __call__(self, parameters, config):
            value = np.array(self.function(sum(parameters, []), config), float)
            return [x.tolist() for x in np.split(value, np.cumsum(self.outputs))[:-1]]

        def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
            return self.tangent(parameters[0], vec)

    models = [
        Model("forward", cycle_step),
        Model("henon", henon),
        Model("in pieces", henon, (1, 1, 1), (1, 1)),
        Model("tangent", henon, tangent=lambda u, w: [w[1] - 2.8 * u[0] * w[0], 0.3 * w[0]]),
        Model("forced", lambda u, config: [u[1], np.cos(config["t"]) - u[0]]),
        Model("raises", lambda u, config: 1 / 0),
        Model("slow", lambda u, config: time.sleep(0.8) or u),
        Model("sleeps", lambda u, config: time.sleep(u[0] * (u[1] == 9)) or henon(u, config)),
        Model("strict", henon),
    ]
    # The package would listen on every address.
    run = partial(
        web.run_app, sock=socket.socket(fileno=descriptor), print=partial(print, flush=True)
    )
    web.run_app = lambda app, port: run(app)
    umbridge.serve_models(models, max_workers=1)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
