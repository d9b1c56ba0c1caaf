"""A noisy model as a deterministic one, whose noise is a set of further varied parameters."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dynlearn.dynamics.base import Dynamics
from dynlearn.dynamics.formula import ONE, TERM, Formula, plain_inputs
from dynlearn.dynamics.noise import Noise


class Driven(Dynamics):
    """The field of a `model` plus the forcing of a `noise`.

    Its full state is the model's, with the noise's `width` coordinates after any varied parameters.
    So the compiled loop, the tangents, the adjoint and the C export treat it as they do any other
    model. Where all those coordinates are zero, it is the model itself.
    """

    def __init__(self, model: Dynamics, noise: Noise) -> None:
        super().__init__()
        space, n = model.space, len(noise.base)
        names = {f"noise {i}": (-1.0, 1.0) for i in range(noise.width)}
        self.model, self.forcing, self.dim = model, noise, model.dim
        self.space = replace(space, parameters=space.parameters | names)
        self.integrator, self.stepping = model.integrator, model.stepping
        self.solver, self.region = model.solver, model.region
        self.first = space.full - space.forced  # the place of w
        self.places = [*range(self.first), *[self.space.full - 1] * space.forced]  # the model's
        self.forced = np.arange(model.dim - n, model.dim)
        # The size may follow the forced coordinates, and the parameters, which come next.
        self.sizing = np.arange(noise.varying.shape[1] - 1) + model.dim - n
        # Within a step the size follows the state, which adds a mean motion. This takes it away,
        # as in Itô's calculus, by a multiple of the last of the noise's coordinates.
        self.drift = np.zeros((n, noise.varying.shape[1]))
        if len(noise.varying) and not model.is_map:
            assert model.dt is not None
            slopes = noise.varying[:, 1 : 1 + n]
            self.drift = -model.dt / 2 * (slopes * noise.correlation) @ noise.varying

    def noise_at(self, u: Tensor) -> Tensor:
        """The forcing `[..., n]` at `[..., full]` states."""
        noise, n, d = self.forcing, len(self.forced), self.dim
        w, v, one = u[..., self.first : self.first + noise.width].tensor_split([n, 2 * n], -1)
        x = pad(u[..., d - n : d - n + len(self.sizing)], (1, 0), value=1.0)
        push = u.new_tensor(noise.base) * w
        if len(noise.varying):
            push = push + x @ u.new_tensor(noise.varying).T * v
            push = push + x @ u.new_tensor(self.drift).T * one
        return push

    def forward(self, u: Tensor) -> Tensor:
        push = pad(self.noise_at(u), (self.dim - len(self.forced), len(self.places) - self.dim))
        rates = self.model.target.pushed(u[..., self.places], push)
        still = u.new_zeros(*u.shape[:-1], self.forcing.width)
        return torch.cat([rates[..., : self.first], still, rates[..., self.first :]], -1)

    def formula(self) -> Formula | None:
        if (own := self.model.formula()) is None:
            return None
        noise, places = self.forcing, np.array(self.places)
        inputs, terms = own.inputs.copy(), own.terms.copy()
        inputs["source"], terms["target"] = places[inputs["source"]], places[terms["target"]]
        # The plain coordinates follow the model's own inputs.
        x = [ONE, *(len(inputs) + self.sizing)]
        w, v = np.split(len(inputs) + self.first + np.arange(noise.count), [len(self.forced)])
        one = len(inputs) + self.first + noise.count
        added = [(i, a, ONE, size) for i, a, size in zip(self.forced, w, noise.base, strict=True)]
        for i, a, *rows in zip(self.forced, v, noise.varying, self.drift, strict=False):
            for factor, row in zip((a, one), rows, strict=True):
                added += [(i, factor, b, weight) for b, weight in zip(x, row, strict=True)]
        return replace(
            own,
            inputs=np.concatenate([inputs, plain_inputs(self.first + noise.width)]),
            terms=np.concatenate([terms, np.array([x for x in added if x[3]], TERM)]),
        )
